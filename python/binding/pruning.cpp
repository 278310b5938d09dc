#include <algorithm>

#include <shflbw/core/check.h>
#include <shflbw/prune/plan.h>
#include <shflbw/prune/reconstruction/layerwise.h>
#include <shflbw/prune/reconstruction/sampling.h>
#include <shflbw/prune/reconstruction/sensitivity.h>
#include <shflbw/prune/stop_check.h>
#include <shflbw/python/engine.h>

namespace shflbw::python {
namespace {

using Globs = std::vector<std::string>;
using prune::LayerOutcome;
using prune::Pass;
using prune::SubjectLayer;

PrunePlan plan_with_globs(const std::vector<PrunableLayer>& layers, double sparsity, int64_t vector,
                          const Globs& include, const Globs& exclude, uint64_t seed) {
  PruneConfig config{.vector = vector, .sparsity = sparsity, .seed = seed};
  select_layers(config, layers, include, exclude);
  return make_plan(layers, config);
}

void bind_plan(nb::module_& module) {
  nb::class_<PrunableLayer>(module, "PrunableLayer")
      .def("__init__",
           [](PrunableLayer* layer, std::string name, Globs aliases, Shape shape, bool by_default) {
             new (layer)
                 PrunableLayer{std::move(name), std::move(aliases), std::move(shape), by_default};
           })
      .def("matches", &PrunableLayer::matches);
  nb::class_<PlannedLayer, PrunableLayer>(module, "PlannedLayer")
      .def_prop_ro("is_pruned", &PlannedLayer::is_pruned);
  module.def("make_plan", plan_with_globs);
  module.def("check_matches", check_matches);
}

nb::object capsule_or_none(const Tensor& tensor) {
  return tensor.defined() ? to_capsule(tensor) : nb::none();
}

/// Forwards to the methods of a `Subject` in Python. The cut calls it without the GIL.
class PythonSubject final : public prune::Subject {
 public:
  explicit PythonSubject(nb::handle subject) : subject_(subject) {}

  void run(const Pass& pass) override {
    const auto visit = [&pass](size_t layer, int64_t number, const std::optional<Array>& input,
                               const Window& window, const Array& outputs,
                               const std::optional<Array>& real_positions) {
      const nb::gil_scoped_release without_gil;
      const prune::LayerCall call{layer,           number,
                                  borrow(input),   geometry_of(window),
                                  borrow(outputs), borrow(real_positions)};
      check_positions(call);
      return pass.visit(call);
    };
    const nb::gil_scoped_acquire with_gil;
    subject_.attr("run")(pass.batch, pass.kind, pass.layers, pass.needs_inputs,
                         nb::cpp_function(visit, nb::arg(), nb::arg(), nb::arg().none(),
                                          nb::arg().none(), nb::arg(), nb::arg().none()));
  }

  void rewind() override {
    const nb::gil_scoped_acquire with_gil;
    subject_.attr("rewind")();
  }

  prune::LayerValues read(size_t layer) override {
    using Norm = std::optional<std::tuple<Array, Array, float>>;
    const nb::gil_scoped_acquire with_gil;
    const auto [weight, has_bias, norm, previous] =
        nb::cast<std::tuple<Array, bool, Norm, std::optional<Mask>>>(subject_.attr("read")(layer));
    prune::LayerValues values{as_matrix(borrow(weight)).clone(), has_bias};
    values.previous = previous;
    if (norm) {
      const auto& [scale, shift, epsilon] = *norm;
      values.norm = ChannelAffine{borrow(scale).clone(), borrow(shift).clone()};
      values.norm_epsilon = epsilon;
    }
    return values;
  }

  void write(size_t layer, const prune::LayerUpdate& update) override {
    const nb::gil_scoped_acquire with_gil;
    subject_.attr("write")(layer, Mask(update.mask), capsule_or_none(update.matrix),
                           capsule_or_none(update.bias_change), capsule_or_none(update.norm));
  }

 private:
  static void check_positions(const prune::LayerCall& call) {
    const int64_t count = call.outputs.rows();
    const auto is_inside = [&](int64_t place) { return place >= 0 && place < count; };
    require(!call.real_positions.defined() ||
                std::ranges::all_of(prune::real_positions(call), is_inside),
            "a position lies outside the output's {}", count);
  }

  nb::handle subject_;
};

std::vector<LayerOutcome> cut_in_python(nb::handle subject, std::vector<SubjectLayer> layers,
                                        double sparsity, int64_t batches, nb::handle progress,
                                        prune::Prices& prices) {
  const nb::gil_scoped_release without_gil;
  const prune::StopCheck signals([] {
    const nb::gil_scoped_acquire with_gil;
    if (PyErr_CheckSignals() != 0) throw nb::python_error();
  });
  prune::CutRequest request{std::move(layers), {.sparsity = sparsity}};
  request.config.calibration_batches = batches;
  request.prices = &prices;
  request.progress = [progress](const prune::CutProgress& now) {
    const nb::gil_scoped_acquire with_gil;
    progress(now.phase, now.done, now.total, now.text());
  };
  PythonSubject model(subject);
  return prune::cut_layers(model, request);
}

void bind_layerwise(nb::module_& module) {
  nb::enum_<Pass::Kind>(module, "PassKind")
      .value("WHOLE", Pass::Kind::kWhole)
      .value("ONWARD", Pass::Kind::kOnward)
      .value("GRADIENTS", Pass::Kind::kGradients);
  nb::class_<SubjectLayer>(module, "SubjectLayer")
      .def("__init__",
           [](SubjectLayer* layer, const PlannedLayer& plan, bool is_fitted) {
             const int64_t rows = plan.shape.front();
             new (layer) SubjectLayer{
                 plan.name, rows, element_count(plan.shape) / rows, plan.spec,
                 is_fitted ? SubjectLayer::Role::kFitted : SubjectLayer::Role::kByMagnitude};
           })
      .def_rw("is_allocated", &SubjectLayer::is_allocated)
      .def_rw("is_convolution", &SubjectLayer::is_convolution)
      .def_rw("positions_a_batch", &SubjectLayer::positions_a_batch)
      .def_rw("multiply_adds", &SubjectLayer::multiply_adds)
      .def_rw("runs_once", &SubjectLayer::runs_once)
      .def_rw("joins_previous", &SubjectLayer::joins_previous);
  nb::class_<LayerOutcome>(module, "LayerOutcome")
      .def_ro("is_unmeasured", &LayerOutcome::is_unmeasured)
      .def_ro("batches", &LayerOutcome::batches)
      .def_ro("positions", &LayerOutcome::positions)
      .def_ro("error", &LayerOutcome::error);
  nb::class_<prune::Prices>(module, "Prices")
      .def(nb::init<>())
      .def("to_json", &prune::Prices::to_json)
      .def_static("from_json", [](const std::string& text, const std::string& source) {
        return prune::Prices::from_json(text, source);
      });
  module.def("cut_layers", cut_in_python);
  module.def(
      "probe_gradient",
      [](const Array& logits, uint64_t seed) {
        return prune::probe_gradient(borrow(logits), {}, seed);
      },
      WithoutGil());
  module.def("fingerprint", [](const Array& array) {
    return std::hash<std::string_view>()({static_cast<const char*>(array.data()), array.nbytes()});
  });
  module.attr("BLOCK_INPUT_BYTES") = prune::kBlockInputBytes;
}

}  // namespace

void bind_pruning(nb::module_& module) {
  bind_plan(module);
  bind_layerwise(module);
}

}  // namespace shflbw::python
