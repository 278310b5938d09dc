#include <oneapi/dnnl/dnnl.h>

#include <shflbw/core/cpu/cpu_backend.h>

namespace shflbw::cpu {

void gemm(const Gemm& p) {
  dnnl_sgemm(p.a.transposed ? 'T' : 'N', p.b.transposed ? 'T' : 'N', p.m, p.n, p.k, p.scale,
             p.a.data, p.a.leading, p.b.data, p.b.leading, p.accumulate ? 1 : 0, p.c.data,
             p.c.leading);
}

}  // namespace shflbw::cpu
