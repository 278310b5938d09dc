#include <shflbw/core/cpu/cpu_backend.h>
#include <shflbw/core/text/format.h>
#include <shflbw/core/training_kernel.h>
#include <shflbw/prune/recovery/budget.h>
#include <shflbw/prune/recovery/settings.h>
#include <shflbw/python/engine.h>

namespace shflbw::python {
namespace {

/// The gradients of the input and of the kept values.
std::pair<std::optional<Tensor>, Tensor> gradients_of(TrainingKernel& kernel, const Array& input,
                                                      const Array& output_grad,
                                                      bool needs_input_grad) {
  const Tensor grad = borrow(output_grad);
  ProductGradients gradients{borrow(input), grad.data(), grad.dim(-1)};
  gradients.values_grad = {Tensor::empty_like(kernel.values()), false};
  if (needs_input_grad) gradients.input_grad = {Tensor::empty(gradients.input.shape()), false};
  kernel.backward(gradients);
  return {needs_input_grad ? std::optional(gradients.input_grad.tensor) : std::nullopt,
          gradients.values_grad.tensor};
}

void bind_training_kernel(nb::module_& module) {
  nb::class_<TrainingKernel>(module, "TrainingKernel")
      .def("values", &TrainingKernel::values)
      .def("kept_of", [](const TrainingKernel& kernel,
                         const Array& whole) { return kernel.kept_of(borrow(whole)); })
      .def("whole_of", [](const TrainingKernel& kernel,
                          const Array& kept) { return kernel.whole_of(borrow(kept)); })
      .def(
          "forward",
          [](TrainingKernel& kernel, const Array& input, const std::optional<Array>& bias) {
            return kernel.forward(borrow(input), borrow(bias), {});
          },
          nb::arg(), nb::arg().none(), WithoutGil())
      .def("backward", gradients_of, WithoutGil());
  module.def(
      "pack_for_training",
      [](const Array& weight, const Mask& mask, const Window& window) {
        return cpu::pack_for_training(borrow(weight), mask, geometry_of(window));
      },
      nb::arg(), nb::arg(), nb::arg().none());
  module.def("pays_to_train_sparse", cpu::pays_to_train_sparse);
}

void bind_settings(nb::module_& module) {
  module.attr("RECOVERY_RATE") = prune::kRecoveryRate;
  module.attr("RECOVERY_BETAS") =
      std::pair(prune::kRecoveryOptimizer.beta1, prune::kRecoveryOptimizer.beta2);
  module.attr("RECOVERY_EPSILON") = prune::kRecoveryOptimizer.epsilon;
  module.def("recovery_temperature", prune::recovery_temperature);
  module.attr("PULL_STRENGTH") = prune::kPullStrength;
  module.def("recovery_rate_factor", prune::recovery_rate_factor);
  module.def("step_scales", [](const Array& values) { return prune::step_scales(borrow(values)); });
}

void bind_budget(nb::module_& module) {
  using prune::Budget;
  using prune::Trial;
  using Trials = std::vector<Trial>;
  module.attr("MOST_TRIALS") = prune::kMostTrials;
  module.attr("USUAL_TRIAL_STEPS") = prune::kUsualTrialSteps;
  nb::class_<Trial>(module, "Trial").def(nb::init<double, double, double, double>());
  nb::class_<Budget>(module, "Budget")
      .def(nb::init<double, double>())
      .def("allows", &Budget::allows)
      .def("next_sparsity",
           [](const Budget& own, const Trials& all) { return own.next_sparsity(all); })
      .def("choice", [](const Budget& own, const Trials& all) { return own.choice(all); })
      .def("describe", [](const Budget& own, const Trials& all) { return own.describe(all); })
      .def("describe_one", [](const Budget& own, const Trial& one) { return own.describe(one); });
  module.def("score_noise", prune::score_noise);
  nb::class_<prune::Effort>(module, "Effort")
      .def(nb::init<double, double, int64_t, int64_t, int64_t, double>());
  module.def("seconds_for", prune::seconds_for);
  module.def("format_duration", format_duration);
}

}  // namespace

void bind_training(nb::module_& module) {
  bind_training_kernel(module);
  bind_settings(module);
  bind_budget(module);
}

}  // namespace shflbw::python
