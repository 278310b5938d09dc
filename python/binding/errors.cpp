#include <cstring>
#include <system_error>

#include <nanobind/nanobind.h>

#include <shflbw/core/error.h>
#include <shflbw/python/errors.h>

namespace nb = nanobind;

namespace shflbw::python {
namespace {

/// A message may quote a file's name or contents, which need not be UTF-8.
void set_error(PyObject* type, const std::exception& error) {
  const auto size = static_cast<Py_ssize_t>(std::strlen(error.what()));
  const nb::object message =
      nb::steal(PyUnicode_DecodeUTF8(error.what(), size, "backslashreplace"));
  PyErr_SetObject(type, message.ptr());
}

}  // namespace

void translate_errors() {
  nb::object type = nb::module_::import_("shflbw._errors").attr("InputError");
  nb::register_exception_translator(
      [](const std::exception_ptr& thrown, void* input_error) {
        try {
          std::rethrow_exception(thrown);
        } catch (const InputError& error) {
          set_error(static_cast<PyObject*>(input_error), error);
        } catch (const std::system_error& error) {
          set_error(PyExc_OSError, error);
        }
      },
      type.release().ptr());
}

}  // namespace shflbw::python
