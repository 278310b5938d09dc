// The library's one entry point, and the operators as the runtime calls them.

#include <stdexcept>

#include <shflbw/kernels/check.h>
#include <shflbw/onnx/operators.h>
#include <shflbw/onnx/session.h>

namespace shflbw::onnx {
namespace {

constexpr const char* kDomain = "shflbw";

/// No exception may reach the runtime.
template <class Work>
OrtStatus* status_of(const Work& work) noexcept {
  try {
    work();
    return nullptr;
  } catch (const std::exception& error) {
    return api().CreateStatus(ORT_INVALID_ARGUMENT, error.what());
  }
}

struct Kernel {
  Kernel(const OperatorType& type, const Node& node) : session(Session::of(node)) {
    try {
      const int64_t version = node.integer("version");
      require(version >= 1 && version <= kOperatorVersion,
              "its version is {}, and this library knows 1 to {}", version, kOperatorVersion);
      op = type.make(node);
    } catch (const std::exception& error) {
      throw std::runtime_error(
          "shflbw cannot run the node '" + node.name() + "': " + error.what() +
          ". If the file is not from a newer shflbw, it is damaged; make it again.");
    }
  }

  void run(OrtKernelContext* call) const {
    const PoolExecutor executor(call, session->threads(call));
    op->run(Call(call, {executor, thread_workspace()}));
  }

  std::shared_ptr<Session> session;
  std::unique_ptr<const Operator> op;
};

class Registration : public OrtCustomOp {
 public:
  explicit Registration(OperatorType type) : OrtCustomOp{}, type_(std::move(type)) {
    using Op = const OrtCustomOp*;
    version = kApiVersion;
    GetName = [](Op op) { return type_of(op).name.c_str(); };
    GetExecutionProviderType = [](Op) -> const char* { return nullptr; };
    GetInputTypeCount = [](Op op) { return type_of(op).inputs.size(); };
    GetInputType = [](Op op, size_t index) { return type_of(op).inputs[index]; };
    GetOutputTypeCount = [](Op) -> size_t { return 1; };
    GetOutputType = [](Op, size_t) { return ONNX_TENSOR_ELEMENT_DATA_TYPE_FLOAT; };
    GetInputCharacteristic =
        GetOutputCharacteristic = [](Op, size_t) { return INPUT_OUTPUT_REQUIRED; };
    GetInputMemoryType = [](Op, size_t) { return OrtMemTypeDefault; };
    GetVariadicInputMinArity = GetVariadicInputHomogeneity = GetVariadicOutputMinArity =
        GetVariadicOutputHomogeneity = GetStartVersion = [](Op) { return 1; };
    GetEndVersion = [](Op) { return INT32_MAX; };
    CreateKernelV2 = [](Op op, const OrtApi*, const OrtKernelInfo* info, void** kernel) {
      return status_of([&] { *kernel = new Kernel(type_of(op), Node(info)); });
    };
    KernelComputeV2 = [](void* kernel, OrtKernelContext* call) {
      return status_of([&] { static_cast<const Kernel*>(kernel)->run(call); });
    };
    KernelDestroy = [](void* kernel) { delete static_cast<Kernel*>(kernel); };
  }

 private:
  static const OperatorType& type_of(const OrtCustomOp* op) {
    return static_cast<const Registration*>(op)->type_;
  }

  OperatorType type_;
};

/// Sessions refer to it for as long as they live, so it is made once and never freed.
OrtCustomOpDomain* domain() {
  static OrtCustomOpDomain* const shared = [] {
    OrtCustomOpDomain* created = nullptr;
    check(api().CreateCustomOpDomain(kDomain, &created));
    for (const std::vector<OperatorType>& types : {product_types(), other_types()}) {
      for (const OperatorType& type : types)
        check(api().CustomOpDomain_Add(created, new Registration(type)));
    }
    return created;
  }();
  return shared;
}

}  // namespace
}  // namespace shflbw::onnx

// NOLINTNEXTLINE(readability-identifier-naming): the runtime looks for this name.
extern "C" [[gnu::visibility("default")]] OrtStatus* RegisterCustomOps(OrtSessionOptions* options,
                                                                       const OrtApiBase* base) {
  using namespace shflbw::onnx;
  if (!connect(*base))
    return base->GetApi(1)->CreateStatus(ORT_FAIL,
                                         "shflbw's operators need ONNX Runtime 1.17 or later");
  return status_of([&] { check(api().AddCustomOpDomain(options, domain())); });
}
