// The kernels for 32 registers of 512 bits.

#ifdef __x86_64__
#define KERNELS avx512_kernels
#define KERNELS_NAME "avx512"
#define TARGET __attribute__((target("avx512f,fma")))
#define VECTOR_BYTES 64
#define BLOCK_POSITIONS 6
#define BLOCK_VECTORS 4
#include "kernels_template.h"
#endif
