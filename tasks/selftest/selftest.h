#pragma once

// Compares what a device computes with a reference. Products are compared with plain loops; the
// other ops and whole models with the CPU's portable code on one thread.

#include <functional>
#include <string>
#include <vector>

#include <shflbw/core/gpu_precision.h>
#include <shflbw/core/tensor.h>

namespace shflbw::selftest {

/// All comparisons under one name.
struct Check {
  std::string name;
  double tolerance = 0;
  int64_t cases = 0;
  /// The largest; infinite after a NaN or an exception.
  double error = 0;
  /// What was thrown, or else the case with the largest error.
  std::string detail;

  bool passed() const { return error <= tolerance; }
};

class Checks {
 public:
  /// Runs one case, which returns its error.
  void run(const std::string& name, double tolerance, const std::string& label,
           const std::function<double()>& measure);
  /// Runs many cases. An exception between them, as follows any fault on a GPU, is a failed check.
  void run_part(const std::string& name, const std::function<void()>& cases);
  const std::vector<Check>& all() const { return checks_; }

 private:
  std::vector<Check> checks_;
};

/// Every op, forward and backward.
void check_ops(Checks& checks, Device device, uint64_t seed);
/// The products of training, in every precision that the device has.
void check_training_products(Checks& checks, Device device, uint64_t seed);
/// The dense kernel and every variant of the sparse one, in every precision.
void check_packed_kernels(Checks& checks, Device device, uint64_t seed);
/// Each model, tiny, is trained, pruned, trained again and evaluated on the sparse kernels.
void check_models(Checks& checks, Device device, uint64_t seed);

/// The largest difference between two f32 tensors on any devices, each relative to the expected
/// entry or to `floor` if that is larger. Infinite if shapes differ or a value is not finite.
double relative_error(const Tensor& actual, const Tensor& expected, double floor);
/// The same over pairs of tensors, with the largest expected magnitude of each as its floor, or
/// 0.01 if that is larger.
double worst_error(const std::vector<Tensor>& actual, const std::vector<Tensor>& expected);

/// Calls `compute` as the reference.
std::vector<Tensor> on_reference(const std::function<std::vector<Tensor>(Device)>& compute);

/// Sets gpu_precision() while it exists.
class ScopedPrecision {
 public:
  explicit ScopedPrecision(const GpuPrecision& precision) : before_(gpu_precision()) {
    gpu_precision() = precision;
  }
  ~ScopedPrecision() { gpu_precision() = before_; }
  ScopedPrecision(const ScopedPrecision&) = delete;
  ScopedPrecision& operator=(const ScopedPrecision&) = delete;

 private:
  GpuPrecision before_;
};

}  // namespace shflbw::selftest
