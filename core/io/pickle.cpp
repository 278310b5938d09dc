#include <unordered_map>

#include <shflbw/core/check.h>
#include <shflbw/core/io/pickle.h>

namespace shflbw {
namespace {

/// A checkpoint takes about 25 for each tensor.
constexpr int64_t kMaxPickleOpcodes = 10'000'000;

// clang-format off
/// Named as in Python's pickletools.
enum class Opcode : uint8_t {
  kMark = '(', kStop = '.', kPop = '0', kPopMark = '1', kDup = '2',
  kBinInt = 'J', kBinInt1 = 'K', kBinInt2 = 'M', kNone = 'N', kBinFloat = 'G', kBinPersId = 'Q',
  kReduce = 'R', kBuild = 'b', kGlobal = 'c', kObj = 'o', kBinString = 'T', kShortBinString = 'U',
  kBinUnicode = 'X', kBinBytes = 'B', kShortBinBytes = 'C', kAppend = 'a', kAppends = 'e',
  kSetItem = 's', kSetItems = 'u', kTuple = 't', kEmptyTuple = ')', kEmptyList = ']',
  kEmptyDict = '}', kBinGet = 'h', kLongBinGet = 'j', kBinPut = 'q', kLongBinPut = 'r',
  kProto = 0x80, kNewObj = 0x81, kTuple1 = 0x85, kTuple2 = 0x86, kTuple3 = 0x87, kNewTrue = 0x88,
  kNewFalse = 0x89, kLong1 = 0x8A, kLong4 = 0x8B, kShortBinUnicode = 0x8C, kBinUnicode8 = 0x8D,
  kBinBytes8 = 0x8E, kEmptySet = 0x8F, kAddItems = 0x90, kFrozenSet = 0x91, kNewObjEx = 0x92,
  kStackGlobal = 0x93, kMemoize = 0x94, kFrame = 0x95, kByteArray8 = 0x96,
};
// clang-format on

class PickleMachine {
 public:
  PickleMachine(ByteReader& reader, std::deque<PickleValue>& values)
      : reader_(reader), values_(values), opaque_(&values.emplace_back()) {}

  const PickleValue* run() {
    for (int64_t count = 0; count < kMaxPickleOpcodes; ++count) {
      const auto opcode = reader_.read<Opcode>();
      if (opcode == Opcode::kStop) return top();
      if (!read_scalar(opcode) && !build_container(opcode) && !record_object(opcode) &&
          !move_values(opcode)) {
        fail_input("the pickle is damaged: unknown opcode {:#04x}", static_cast<int>(opcode));
      }
    }
    fail_input("the pickle is longer than the limit of {} opcodes; save the state_dict alone",
               kMaxPickleOpcodes);
  }

 private:
  using Kind = PickleValue::Kind;
  using Items = std::vector<const PickleValue*>;

  // Each of these four handles one family of opcodes, and returns false for the others.

  // clang-format off
  bool read_scalar(Opcode opcode) {
    using enum Opcode;
    switch (opcode) {
      case kBinInt: return push_integer(reader_.read<int32_t>());
      case kNewTrue: return push({.integer = 1});
      case kBinInt1: return push_integer(reader_.read<uint8_t>());
      case kBinInt2: return push_integer(reader_.read<uint16_t>());
      case kLong1: return push_long(take_sized<uint8_t>());
      case kLong4: return push_long(take_sized<uint32_t>());
      case kShortBinString:
      case kShortBinBytes:
      case kShortBinUnicode: return push_text(take_sized<uint8_t>());
      case kBinString:
      case kBinBytes:
      case kBinUnicode: return push_text(take_sized<uint32_t>());
      case kBinUnicode8:
      case kBinBytes8:
      case kByteArray8: return push_text(take_sized<uint64_t>());
      case kBinFloat: reader_.take(sizeof(double)); return push(opaque_);
      case kNone:
      case kNewFalse:
      case kEmptySet: return push(opaque_);
      default: return false;
    }
  }

  bool build_container(Opcode opcode) {
    using enum Opcode;
    switch (opcode) {
      case kEmptyDict: return push_new(Kind::kDict, {});
      case kEmptyList:
      case kEmptyTuple: return push_new(Kind::kList, {});
      case kTuple1: return push_new(Kind::kList, pop(1));
      case kTuple2: return push_new(Kind::kList, pop(2));
      case kTuple3: return push_new(Kind::kList, pop(3));
      case kTuple: return push_new(Kind::kList, pop_to_mark());
      case kAppend: return extend(Kind::kList, pop(1));
      case kAppends: return extend(Kind::kList, pop_to_mark());
      case kSetItem: return extend(Kind::kDict, pop(2));
      case kSetItems: return extend(Kind::kDict, pop_to_mark());
      default: return false;
    }
  }

  bool record_object(Opcode opcode) {
    using enum Opcode;
    switch (opcode) {
      case kGlobal:
        push_text(reader_.take_line());
        push_text(reader_.take_line());
        [[fallthrough]];
      case kStackGlobal: return push_global(pop(2));
      case kReduce: return push_call(pop(2));
      case kBinPersId: return push_new(Kind::kPersistent, pop(1));
      case kNewObj: pop(2); return push(opaque_);
      case kNewObjEx: pop(3); return push(opaque_);
      case kObj:
      case kFrozenSet: pop_to_mark(); return push(opaque_);
      default: return false;
    }
  }

  bool move_values(Opcode opcode) {
    using enum Opcode;
    switch (opcode) {
      case kProto: reader_.take(1); break;
      case kFrame: reader_.take(sizeof(uint64_t)); break;
      case kMark: marks_.push_back(stack_.size()); break;
      case kDup: push(top()); break;
      case kBuild: return extend(Kind::kCall, pop(1));
      case kPop: pop(1); break;
      case kAddItems:
      case kPopMark: pop_to_mark(); break;
      case kBinPut: remember(reader_.read<uint8_t>()); break;
      case kLongBinPut: remember(reader_.read<uint32_t>()); break;
      case kMemoize: remember(memo_.size()); break;
      case kBinGet: recall(reader_.read<uint8_t>()); break;
      case kLongBinGet: recall(reader_.read<uint32_t>()); break;
      default: return false;
    }
    return true;
  }
  // clang-format on

  static void expect(bool holds, std::string_view fault) {
    if (!holds) fail_input("the pickle is damaged: {}", fault);
  }

  template <class Length>
  std::string_view take_sized() {
    return reader_.take(reader_.read<Length>());
  }

  bool push(PickleValue* value) {
    stack_.push_back(value);
    return true;
  }
  bool push(PickleValue value) { return push(&values_.emplace_back(std::move(value))); }
  bool push_new(Kind kind, Items items) { return push({.kind = kind, .items = std::move(items)}); }
  bool push_text(std::string_view text) { return push({.kind = Kind::kText, .text = text}); }
  bool push_integer(int64_t value) { return push({.kind = Kind::kInteger, .integer = value}); }

  /// Two's complement. One of more than 64 bits is kept as its bytes.
  bool push_long(std::string_view bytes) {
    if (bytes.size() > sizeof(int64_t)) return push_text(bytes);
    int64_t value = !bytes.empty() && static_cast<std::int8_t>(bytes.back()) < 0 ? -1 : 0;
    std::memcpy(&value, bytes.data(), bytes.size());
    return push_integer(value);
  }

  bool push_global(const Items& module_and_name) {
    return push(
        {.kind = Kind::kGlobal, .text = module_and_name[1]->text, .items = {module_and_name[0]}});
  }

  bool push_call(Items call) {
    const PickleValue& function = *call[0];
    const Items& arguments = call[1]->items;
    if (function.is_global("collections", "defaultdict")) return push_new(Kind::kDict, {});
    if (!function.is_global("collections", "OrderedDict")) {
      return push_new(Kind::kCall, std::move(call));
    }
    // Python 2 passes the items as a list of pairs.
    Items entries;
    for (size_t at = 0; !arguments.empty() && at < arguments[0]->items.size(); ++at) {
      const Items& pair = arguments[0]->items[at]->items;
      expect(pair.size() == 2 && ++copied_pairs_ < kMaxPickleOpcodes, "a malformed OrderedDict");
      entries.insert(entries.end(), pair.begin(), pair.end());
    }
    return push_new(Kind::kDict, std::move(entries));
  }

  /// What is added to an opaque container is dropped.
  bool extend(Kind kind, const Items& items) {
    expect(kind != Kind::kDict || items.size() % 2 == 0, "a key has no value");
    if (top()->kind == kind) top()->items.insert(top()->items.end(), items.begin(), items.end());
    return true;
  }

  PickleValue* top() const {
    expect(!stack_.empty(), "a value is missing");
    return stack_.back();
  }

  Items pop(size_t count) {
    expect(count <= stack_.size(), "a value is missing");
    Items items(stack_.end() - static_cast<std::ptrdiff_t>(count), stack_.end());
    stack_.resize(stack_.size() - count);
    return items;
  }

  Items pop_to_mark() {
    expect(!marks_.empty() && marks_.back() <= stack_.size(), "a mark is missing");
    const size_t count = stack_.size() - marks_.back();
    marks_.pop_back();
    return pop(count);
  }

  void remember(size_t slot) { memo_[slot] = top(); }

  void recall(size_t slot) {
    expect(memo_.contains(slot), "it refers to a value that was never stored");
    push(memo_.at(slot));
  }

  ByteReader& reader_;
  std::deque<PickleValue>& values_;
  PickleValue* opaque_;
  std::vector<PickleValue*> stack_;
  std::vector<size_t> marks_;
  std::unordered_map<size_t, PickleValue*> memo_;
  int64_t copied_pairs_ = 0;
};

}  // namespace

Pickle::Pickle(ByteReader& reader) : root_(PickleMachine(reader, values_).run()) {}

}  // namespace shflbw
