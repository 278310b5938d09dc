// Checks every sparse kernel that the GPU can run against a plain product, and then times the
// paper's layers against cuBLAS. It prints Markdown.
//
//   gpu_check [--small]
//
// --small takes a few tiny layers. The exit status is 1 if a check fails, and 77 without a GPU.

#include <algorithm>
#include <array>
#include <cmath>
#include <cstdio>
#include <string_view>

#include <cublas_v2.h>

#include <shflbw/kernels/check.h>
#include <shflbw/kernels/cuda/feature_grid.h>
#include <shflbw/kernels/cuda/runtime.h>
#include <shflbw/kernels/gpu_check/random_layer.h>

namespace shflbw::cuda {
namespace {

double activated(Activation activation, double x) {
  if (activation == Activation::kRelu) return std::max(x, 0.0);
  if (activation == Activation::kGelu) return x * std::erfc(-x / std::sqrt(2.0)) / 2;
  return activation == Activation::kSwish ? x / (1 + std::exp(-x)) : x;
}

/// The sums are exact in f32, so only the output's rounding is allowed for. NaN is not near.
bool is_near(double found, double expected, DType type) {
  return std::abs(found - expected) <=
         (type == DType::kF16 ? 0x1p-10 : 0x1p-7) * std::abs(expected) + 1e-4;
}

/// Runs every variant on one layer with an epilogue. Returns how many ran, and how many were wrong.
std::pair<int, int> check_layer(const BenchCase& shape, int64_t vector, DType type,
                                Activation activation, std::mt19937& random) {
  RandomLayer layer(shape, random);
  layer.draw_weight(vector, 0.6, random);
  const std::vector<float> bias = random_values(shape.rows, random);
  const std::vector<float> residual = random_values(element_count(layer.output_shape), random);
  std::vector<double> expected(residual.size());
  for (int64_t at = 0; at < std::ssize(expected); ++at)
    expected[at] = activated(activation, layer.sum_at(at) + bias[at % shape.rows] + residual[at]);

  const SlabMatrix weight(layer.pattern(), layer.values, bias, shape.convolution, type,
                          runtime_memory());
  const Memory input = upload_features(layer.input, layer.input_shape, type);
  const Memory added = upload_features(residual, layer.output_shape, type);
  std::pair counts{0, 0};
  for (Launcher& launcher : Launcher::all(weight, type, runtime_memory())) {
    const Memory output =
        upload_features(std::vector<float>(residual.size(), NAN), layer.output_shape, type);
    SparseProduct product = weight.product_of(layer.input_shape, input.get(), output.get());
    product.activation = activation;
    product.residual = added.get();
    launcher.launch(product);
    ++counts.first;
    if (std::ranges::equal(
            download_features(output, layer.output_shape, type), expected,
            [&](double found, double wanted) { return is_near(found, wanted, type); })) {
      continue;
    }
    ++counts.second;
    std::printf("- WRONG: %s on %s with V = %ld\n", launcher.description().c_str(),
                shape.name.c_str(), vector);
  }
  return counts;
}

bool check_kernels(bool is_small) {
  std::vector<BenchCase> shapes = {linear_case(150, 21, 200),
                                   {"3x3 s2", 40, {8, 5, 4, 9}, ConvGeometry{3, 3, 2, 1}}};
  if (!is_small) {
    shapes.insert(shapes.end(), {linear_case(1, 1, 1),
                                 linear_case(300, 1, 2500),
                                 linear_case(700, 530, 1300),
                                 {"1x1", 260, {3, 7, 7, 96}, ConvGeometry{}},
                                 {"1x1 s2", 130, {16, 9, 9, 70}, ConvGeometry{1, 1, 2, 0}},
                                 {"3x3", 130, {14, 14, 14, 64}, ConvGeometry{3, 3, 1, 1}}});
  }
  std::mt19937 random(1);  // NOLINT(cert-msc32-c, cert-msc51-cpp): runs should repeat.
  int runs = 0;
  int failures = 0;
  for (const DType type : {DType::kF16, DType::kBF16}) {
    if (product_variants(type, 16).empty()) continue;
    for (const int64_t vector : is_small ? Shape{32} : Shape{5, 16, 32, 64, 128}) {
      for (const BenchCase& shape : shapes) {
        const auto [ran, wrong] =
            check_layer(shape, vector, type, static_cast<Activation>(random() % 4), random);
        runs += ran;
        failures += wrong;
      }
    }
  }
  std::printf("%d of %d products equal the plain one.\n", runs - failures, runs);
  return runs > 0 && failures == 0;
}

/// Its handle lasts until the program ends.
class Cublas {
 public:
  Cublas() {
    require_success(cublasCreate(&handle_));
    require_success(cublasSetStream(handle_, stream()));
  }

  /// [n, m] = [n, k] times the transpose of [m, k], in f16 with f32 sums.
  void multiply(const void* weight, const void* input, void* output, int m, int n, int k) const {
    const float one = 1;
    const float zero = 0;
    require_success(cublasGemmEx(handle_, CUBLAS_OP_T, CUBLAS_OP_N, m, n, k, &one, weight,
                                 CUDA_R_16F, k, input, CUDA_R_16F, k, &zero, output, CUDA_R_16F, m,
                                 CUBLAS_COMPUTE_32F, CUBLAS_GEMM_DEFAULT));
  }

 private:
  static void require_success(cublasStatus_t status) {
    require(status == CUBLAS_STATUS_SUCCESS, "cuBLAS failed with status {}",
            static_cast<int>(status));
  }

  cublasHandle_t handle_ = nullptr;
};

/// The median over some rounds, in which the two take turns, of the first's time over the second's.
double time_ratio(const std::function<void()>& first, const std::function<void()>& second,
                  int calls) {
  constexpr int kRounds = 5;
  const auto seconds = [&](const std::function<void()>& work) {
    work();
    return seconds_on_stream([&] {
      for (int call = 0; call < calls; ++call) work();
    });
  };
  std::array<double, kRounds> ratios{};
  for (double& ratio : ratios) {
    const double before = seconds(first);
    ratio = before / seconds(second);
  }
  std::ranges::sort(ratios);
  return ratios[kRounds / 2];
}

/// Random f16 values, since zeros would draw less power and so run faster.
Memory random_halves(int64_t count, std::mt19937& random) {
  std::vector<uint16_t> halves(count);
  for (uint16_t& bits : halves) bits = (random() & 0x87FF) | 0x3000;
  return runtime_memory().upload(halves);
}

struct Setting {
  int64_t vector;
  double sparsity;
};

/// The speed-up at each setting. A convolution's dense side is its matrix product, spared the
/// unfolding. Some results are checked at this size too.
std::vector<double> time_layer(const BenchCase& shape, std::span<const Setting> settings,
                               const Cublas& cublas, int calls) {
  constexpr int64_t kCheckedResults = 500;
  std::mt19937 random(2);  // NOLINT(cert-msc32-c, cert-msc51-cpp)
  const Shape output_shape =
      ProductShape(shape.rows, shape.columns(), shape.convolution).output_shape(shape.input);
  const int64_t results = element_count(output_shape);
  const int64_t tokens = results / shape.rows;
  const Memory dense_weight = random_halves(shape.rows * shape.columns(), random);
  const Memory dense_input = random_halves(tokens * shape.columns(), random);
  const Memory output =
      runtime_memory().allocate(2 * shape.rows * FeatureGrid(output_shape).columns());
  const auto dense = [&] {
    cublas.multiply(dense_weight.get(), dense_input.get(), output.get(),
                    static_cast<int>(shape.rows), static_cast<int>(tokens),
                    static_cast<int>(shape.columns()));
  };
  RandomLayer layer(shape, random);
  const Memory input = upload_features(layer.input, layer.input_shape, DType::kF16);
  std::vector<double> speedups;
  for (const auto [vector, sparsity] : settings) {
    layer.draw_weight(vector, sparsity, random);
    const SlabMatrix weight(layer.pattern(), layer.values, {}, shape.convolution, DType::kF16,
                            runtime_memory());
    Launcher launcher = Launcher::fastest(weight, DType::kF16, runtime_memory());
    const SparseProduct product = weight.product_of(layer.input_shape, input.get(), output.get());
    speedups.push_back(time_ratio(dense, [&] { launcher.launch(product); }, calls));
    for (int64_t i = 0; i < kCheckedResults; ++i) {
      const int64_t at = std::uniform_int_distribution<int64_t>(0, results - 1)(random);
      require(is_near(download_value(output, output_shape, at, DType::kF16), layer.sum_at(at),
                      DType::kF16),
              "{} is wrong on {}", launcher.description(), shape.name);
    }
  }
  return speedups;
}

void time_kernels(bool is_small) {
  constexpr int64_t kAllTokens = 1 << 20;
  constexpr int64_t kPictures = 64;
  constexpr auto kSettings = std::to_array<Setting>(
      {{32, 0.5}, {32, 0.75}, {32, 0.9}, {64, 0.5}, {64, 0.75}, {64, 0.9}, {128, 0.75}});
  using Suite = std::pair<const char*, std::vector<BenchCase>>;
  const std::vector<Suite> suites =
      is_small ? std::vector<Suite>{{"Small", {linear_case(64, 16, 64)}}}
               : std::vector<Suite>{{"Transformer", transformer_suite(kAllTokens)},
                                    {"GNMT", gnmt_suite(kAllTokens)},
                                    {"ResNet50", resnet50_suite(kPictures)}};
  const Cublas cublas;
  std::printf("\nSpeed-up over cuBLAS, in f16:\n\n| Layer |");
  for (const auto [vector, sparsity] : kSettings)
    std::printf(" V = %ld, %.0f%% |", vector, 100 * sparsity);
  std::printf("\n|---|");
  for (size_t i = 0; i < kSettings.size(); ++i) std::printf("---|");
  for (const auto& [name, shapes] : suites) {
    std::array<double, kSettings.size()> log_sums{};
    for (const BenchCase& shape : shapes) {
      std::printf("\n| %s %s |", name, shape.name.c_str());
      for (size_t i = 0;
           const double speedup : time_layer(shape, kSettings, cublas, is_small ? 1 : 10)) {
        std::printf(" %.2f |", speedup);
        log_sums.at(i++) += std::log(speedup);
      }
      std::fflush(stdout);
    }
    std::printf("\n| **%s, geometric mean** |", name);
    for (const double sum : log_sums)
      std::printf(" **%.2f** |", std::exp(sum / static_cast<double>(shapes.size())));
  }
  std::printf("\n");
}

}  // namespace
}  // namespace shflbw::cuda

int main(int count, char** words) try {
  using namespace shflbw::cuda;
  constexpr int kSkipped = 77;
  const bool is_small = count == 2 && std::string_view(words[1]) == "--small";
  shflbw::require(count == 1 || is_small, "usage: gpu_check [--small]");
  if (device_count() == 0) {
    std::puts("There is no GPU or no driver, so nothing was checked or timed.");
    return kSkipped;
  }
  cudaDeviceProp properties{};
  check(cudaGetDeviceProperties(&properties, 0), "cudaGetDeviceProperties");
  std::printf("# %s (sm_%d), with the code for sm_%d\n\n", properties.name, device_architecture(),
              kernel_architecture());
  if (!check_kernels(is_small)) return 1;
  time_kernels(is_small);
} catch (const std::exception& error) {
  std::fprintf(stderr, "\n%s\n", error.what());
  return 1;
}
