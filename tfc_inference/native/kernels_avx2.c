// The kernels for 16 registers of 256 bits.

#ifdef __x86_64__
#define KERNELS avx2_kernels
#define KERNELS_NAME "avx2"
#define TARGET __attribute__((target("avx2,fma")))
#define VECTOR_BYTES 32
#define BLOCK_POSITIONS 6
#define BLOCK_VECTORS 2
#include "kernels_template.h"
#endif
