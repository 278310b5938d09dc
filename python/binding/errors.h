#pragma once

namespace shflbw::python {

/// From now on, an InputError that leaves the extension becomes a shflbw.InputError, and a
/// failed write an OSError.
void translate_errors();

}  // namespace shflbw::python
