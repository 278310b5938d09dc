// Times single layers on the sparse kernel, on its vector-wise twin, and on oneDNN, OpenBLAS and
// Eigen's CSR product, all in turns. Prints one JSON object a layer, for compare.py.
//
//   layer_peers THREADS SPARSITY[:VECTOR] SECONDS CASE...

#include <algorithm>

#include <Eigen/SparseCore>
#include <openblas-openmp/cblas.h>

#include <shflbw/tasks/speed/layer_timing.h>

#include "named_cases.h"

namespace shflbw {
namespace {

using RowMajorFloats = Eigen::Matrix<float, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;

Eigen::Map<RowMajorFloats> eigen_view(const Tensor& matrix) {
  return {matrix.data(), matrix.dim(0), matrix.dim(1)};
}

Tensor transposed(const Tensor& matrix) {
  Tensor result = Tensor::empty({matrix.dim(1), matrix.dim(0)});
  eigen_view(result) = eigen_view(matrix).transpose();
  return result;
}

/// A peer's product, which is spared the bias and may leave its result as [M, N].
struct PeerProduct {
  BenchProduct run;
  bool is_transposed = false;
};

/// a * b, or a times the transpose of b.
BenchProduct blas_product(const Tensor& a, const Tensor& b, bool flips_b) {
  const auto extent = [](const Tensor& matrix, int axis) {
    return static_cast<int>(matrix.dim(axis));
  };
  const int m = extent(a, 0);
  const int k = extent(a, 1);
  const int n = extent(b, flips_b ? 0 : 1);
  return [=, out = Tensor::empty({m, n})] {
    if (n == 1) {
      cblas_sgemv(CblasRowMajor, CblasNoTrans, m, k, 1, a.data(), k, b.data(), 1, 0, out.data(), 1);
    } else {
      cblas_sgemm(CblasRowMajor, CblasNoTrans, flips_b ? CblasTrans : CblasNoTrans, m, n, k, 1,
                  a.data(), k, b.data(), flips_b ? k : n, 0, out.data(), n);
    }
    return out;
  };
}

/// Of the orders in which weight, input and output can lie, the fastest.
PeerProduct on_openblas(const BenchLayer& layer) {
  const Tensor weight = layer.weight.to_dense();
  const std::vector<PeerProduct> orders = {{blas_product(layer.input, weight, true)},
                                           {blas_product(layer.input, transposed(weight), false)},
                                           {blas_product(weight, layer.input, true), true}};
  std::vector<BenchProduct> runs(orders.size());
  std::ranges::transform(orders, runs.begin(), &PeerProduct::run);
  const std::vector<double> ms = interleaved_ms(runs, {.seconds = 0});
  return orders[std::ranges::min_element(ms) - ms.begin()];
}

/// With tokens innermost, where Eigen vectorises and threads the product.
PeerProduct on_eigen_csr(const BenchLayer& layer) {
  const Eigen::SparseMatrix<float, Eigen::RowMajor> weight =
      eigen_view(layer.weight.to_dense()).sparseView();
  const Tensor input = transposed(layer.input);
  const Tensor out = Tensor::empty({weight.rows(), input.dim(1)});
  const auto run = [=] {
    if (input.dim(1) == 1) {
      using Column = Eigen::Map<Eigen::VectorXf>;
      Column(out.data(), out.size()).noalias() = weight * Column(input.data(), input.size());
    } else {
      eigen_view(out).noalias() = weight * eigen_view(input);
    }
    return Tensor(out);
  };
  return {run, true};
}

void check_peer(const std::string& name, const PeerProduct& peer, const BenchLayer& layer) {
  const Tensor result = peer.is_transposed ? transposed(peer.run()) : peer.run();
  eigen_view(result).rowwise() += eigen_view(layer.bias.reshape({1, -1})).row(0);
  require_same_result(name, result, layer.dense());
}

Json time_against_peers(const BenchCase& shape, const BenchSettings& settings) {
  const BenchLayer layer(shape, settings);
  BenchSettings unshuffled = settings;
  unshuffled.shuffles_rows = false;
  require_same_result(shape.name, layer.sparse(), layer.dense());
  // A dense product comes before each sparse one, so that neither finds the caches warmer.
  std::vector<std::string> names = {"onednn", "shflbw"};
  std::vector<BenchProduct> products = {layer.dense, layer.sparse};
  const auto add_peer = [&](const std::string& name, const PeerProduct& peer) {
    check_peer(shape.name + " on " + name, peer, layer);
    names.push_back(name);
    products.push_back(peer.run);
  };
  if (!shape.convolution) add_peer("openblas", on_openblas(layer));
  names.emplace_back("vector");
  products.push_back(BenchLayer(shape, unshuffled).sparse);
  if (!shape.convolution) add_peer("eigen", on_eigen_csr(layer));

  const std::vector<double> ms = interleaved_ms(products, settings);
  Json row = Json::object({{"name", shape.name}});
  for (size_t i = 0; i < names.size(); ++i) row.set(names[i], ms[i]);
  return row;
}

}  // namespace
}  // namespace shflbw

int main(int count, char** words) {
  return shflbw::print_timed_cases({words, words + count}, shflbw::time_against_peers);
}
