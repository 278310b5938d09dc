#pragma once

// Reads Python's pickle format as inert data. Nothing is imported, constructed or called: a call
// is only recorded, with its function's name and its arguments.

#include <deque>
#include <string_view>
#include <vector>

#include <shflbw/core/io/byte_reader.h>
#include <shflbw/core/shape.h>

namespace shflbw {

struct PickleValue {
  enum class Kind : uint8_t {
    /// None, a float, a set, an object built with __new__: anything that no weight depends on.
    /// True has 1 as its `integer`.
    kOpaque,
    kInteger,
    /// Text or bytes.
    kText,
    /// A list or a tuple.
    kList,
    /// `items` alternates keys and values.
    kDict,
    /// A function or class: `text` is its name, and the only item its module.
    kGlobal,
    /// `items` are the function, its list of arguments, and any state that the result was given.
    kCall,
    /// The only item is the id of something stored outside the pickle.
    kPersistent,
  };

  Kind kind = Kind::kOpaque;
  int64_t integer = 0;
  /// Points into the parsed bytes.
  std::string_view text;
  /// Values may be shared, and may contain themselves.
  std::vector<const PickleValue*> items;

  /// Whether this names `name` in `module`.
  bool is_global(std::string_view module, std::string_view name) const {
    return kind == Kind::kGlobal && text == name && items[0]->text == module;
  }
};

class Pickle {
 public:
  /// Consumes one pickle of protocol 2 to 5. A malformed one is an InputError.
  explicit Pickle(ByteReader& reader);
  Pickle(const Pickle&) = delete;
  Pickle& operator=(const Pickle&) = delete;

  const PickleValue& root() const { return *root_; }
  /// All values, those inside opaque objects included.
  const std::deque<PickleValue>& values() const { return values_; }

 private:
  std::deque<PickleValue> values_;
  const PickleValue* root_;
};

}  // namespace shflbw
