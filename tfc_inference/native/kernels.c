// The kernels that every processor runs, in SSE2, NEON or WebAssembly's SIMD, and the choice.

#define KERNELS baseline_kernels
#define KERNELS_NAME "baseline"
#define TARGET
#define VECTOR_BYTES 16
#ifdef __aarch64__
#define BLOCK_POSITIONS 6
#define BLOCK_VECTORS 4
#else
#define BLOCK_POSITIONS 4
#define BLOCK_VECTORS 2
#endif
#include "kernels_template.h"

int list_kernels(const Kernels *found[MOST_KERNELS]) {
  int count = 0;
#ifdef __x86_64__
  extern const Kernels avx512_kernels, avx2_kernels;
  if (__builtin_cpu_supports("avx512f")) found[count++] = &avx512_kernels;
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    found[count++] = &avx2_kernels;
  }
#endif
  found[count++] = &baseline_kernels;
  return count;
}
