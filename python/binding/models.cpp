// The extension `_models`. shflbw/_models.pyi describes it.

#include <mutex>
#include <sstream>

#include <nanobind/nanobind.h>
#include <nanobind/stl/filesystem.h>
#include <nanobind/stl/pair.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include <shflbw/api/model_file.h>
#include <shflbw/python/errors.h>

namespace nb = nanobind;

namespace shflbw::python {
namespace {

/// The OpenMP runtime may be PyTorch's, whose thread count must come back. 0 takes the program's
/// default, which respects a container's CPU quota.
class ThreadCountScope {
 public:
  explicit ThreadCountScope(int threads) { set_thread_count(threads); }
  ~ThreadCountScope() { set_thread_count(before_); }
  ThreadCountScope(const ThreadCountScope&) = delete;
  ThreadCountScope& operator=(const ThreadCountScope&) = delete;

 private:
  int before_ = thread_count();
};

/// A model that threads may share: they take turns, without the GIL.
template <class Model>
class Shared {
 public:
  Shared(const std::filesystem::path& file, const std::string& weights, int threads) {
    const nb::gil_scoped_release released;
    const ThreadCountScope scope(threads);
    threads_ = thread_count();
    model_.emplace(file, Device::kCpu, Kernels::kSparse,
                   weights == "int8" ? DType::kI8 : dtype_named(weights));
  }

  template <class Work>
  auto use(const Work& work) {
    const nb::gil_scoped_release released;
    const std::lock_guard lock(mutex_);
    const ThreadCountScope scope(threads_);
    return work(*model_);
  }

 private:
  int threads_ = 0;
  std::optional<Model> model_;
  std::mutex mutex_;
};

void raise_pending_signal() {
  const nb::gil_scoped_acquire acquired;
  if (PyErr_CheckSignals() != 0) throw nb::python_error();
}

std::pair<std::vector<std::string>, std::string> translate(Shared<TranslationModel>& shared,
                                                           const std::vector<std::string>& lines,
                                                           int64_t beam) {
  std::ostringstream warnings;
  std::vector<std::string> translations = shared.use([&](TranslationModel& model) {
    return model.translate(lines, beam, warnings, raise_pending_signal);
  });
  return {std::move(translations), warnings.str()};
}

using Predictions = std::vector<std::tuple<int32_t, std::string, double>>;

template <class... Image>
Predictions classify(Shared<ImageClassifier>& shared, int64_t top, const Image&... image) {
  Predictions predictions;
  for (const auto& [label, name, probability] :
       shared.use([&](ImageClassifier& model) { return model.classify(image..., top); })) {
    predictions.emplace_back(label, name, probability);
  }
  return predictions;
}

Predictions classify_pixels(Shared<ImageClassifier>& shared, int64_t top, const nb::bytes& pixels,
                            int64_t height, int64_t width) {
  const std::span bytes(static_cast<const uint8_t*>(pixels.data()), pixels.size());
  return classify(shared, top, bytes, height, width);
}

void bind_models(nb::module_& module) {
  using FromFile = nb::init<const std::filesystem::path&, const std::string&, int>;
  nb::class_<Shared<TranslationModel>>(module, "Translator")
      .def(FromFile())
      .def("translate", translate);
  nb::class_<Shared<ImageClassifier>>(module, "Classifier")
      .def(FromFile())
      .def("classify_file", classify<std::filesystem::path>)
      .def("classify_pixels", classify_pixels);
}

}  // namespace
}  // namespace shflbw::python

// NOLINTNEXTLINE(performance-unnecessary-value-param): the macro declares it.
NB_MODULE(_models, module) {
  // Models that live until the interpreter ends are no leak.
  nb::set_leak_warnings(false);
  shflbw::python::translate_errors();
  shflbw::python::bind_models(module);
}
