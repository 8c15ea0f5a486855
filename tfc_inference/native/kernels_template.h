// Defines KERNELS for one TARGET, whose registers have VECTOR_BYTES. A product keeps the sums
// of BLOCK_POSITIONS times BLOCK_VECTORS in registers.

#include <stdint.h>

#include "kernels.h"

#define INLINE static inline __attribute__((always_inline)) TARGET
#define UNROLLED _Pragma("GCC unroll 16")

#define Number float
#define OWN(name) float_##name
#define MATH(name) __builtin_##name##f
#include "arithmetic_template.h"

#define Number double
#define OWN(name) double_##name
#define MATH(name) __builtin_##name
#include "arithmetic_template.h"

enum { FLOAT_LANES = VECTOR_BYTES / sizeof(float) };

INLINE void store(float *place, float_Vector vector) { *(float_Vector *)place = vector; }

// Takes six neighbours, `step` apart, to the six points, `point_step` apart. The scales are those
// that the matrices leave out, which lets them keep short mantissas and pack well.
INLINE void to_points(const float *x, int step, float *points, int point_step) {
  float_Vector d[WINOGRAD_POINTS];
  UNROLLED for (int i = 0; i < WINOGRAD_POINTS; i++) d[i] = float_load(x + i * step);
  const float_Vector even = (4 * d[2] - d[4]) * (1.f / 6), odd = (4 * d[1] - d[3]) * (1.f / 6);
  const float_Vector far_even = (d[4] - d[2]) * (1.f / 24), far_odd = (d[3] - d[1]) * (1.f / 12);
  store(points, d[0] - 1.25f * d[2] + .25f * d[4]);
  store(points + point_step, even + odd);
  store(points + 2 * point_step, even - odd);
  store(points + 3 * point_step, far_even + far_odd);
  store(points + 4 * point_step, far_even - far_odd);
  store(points + 5 * point_step, 4 * d[1] - 5 * d[3] + d[5]);
}

// Takes the six products, `point_step` apart, to the first `count` of four outputs, `step` apart.
INLINE void from_points(const float *points, int point_step, float *result, int step, int count) {
  float_Vector m[WINOGRAD_POINTS];
  UNROLLED for (int i = 0; i < WINOGRAD_POINTS; i++) m[i] = float_load(points + i * point_step);
  const float_Vector even = m[1] + m[2], odd = m[1] - m[2];
  const float_Vector far_even = m[3] + m[4], far_odd = m[3] - m[4];
  store(result, m[0] + even + far_even);
  if (count > 1) store(result + step, odd + 2 * far_odd);
  if (count > 2) store(result + 2 * step, even + 4 * far_even);
  if (count > 3) store(result + 3 * step, odd + 8 * far_odd + m[5]);
}

static TARGET void convolve(const Convolution *c) {
  const int inputs = c->inputs, outputs = c->outputs, positions = c->positions;
  const int runs = (positions + WINOGRAD_RUN - 1) / WINOGRAD_RUN;
  const int in_step = point_floats(positions, 3 * inputs);
  const int out_step = point_floats(positions, outputs);
  float *in = c->scratch, *out = in + WINOGRAD_POINTS * in_step;
  for (int run = 0; run < runs; run++) {
    for (int row = 0; row < 3; row++) {
      const float *x = c->rows[row] + run * WINOGRAD_RUN * inputs;
      for (int channel = 0; channel < inputs; channel += FLOAT_LANES) {
        to_points(x + channel, inputs, in + (3 * run + row) * inputs + channel, in_step);
      }
    }
  }
  const size_t matrix_size = (size_t)3 * inputs * ((outputs + PANEL - 1) / PANEL * PANEL);
  for (int point = 0; point < WINOGRAD_POINTS; point++) {
    float_multiply(&(Product){in + point * in_step, c->matrices + point * matrix_size, 3 * inputs,
                              outputs, runs, out + point * out_step});
  }
  for (int run = 0; run < runs; run++) {
    float *result = c->result + run * WINOGRAD_RUN * outputs;
    // As in a product, the last channels come first.
    for (int channel = (outputs - 1) & -FLOAT_LANES; channel >= 0; channel -= FLOAT_LANES) {
      from_points(out + run * outputs + channel, out_step, result + channel, outputs,
                  positions - run * WINOGRAD_RUN);
    }
  }
}

// Each stands for a neighbour and the one opposite. The first four count again, limited.
static const int PAIRS[][2] = {{0, 1}, {1, 0}, {1, 1}, {1, -1}, {0, 2}, {2, 0},
                               {1, 2}, {2, 1}, {1, -2}, {2, -1}, {2, 2}, {2, -2}};
enum { PAIR_COUNT = sizeof PAIRS / sizeof *PAIRS };

INLINE float_Vector limited(float_Vector difference, float limit) {
  typedef int32_t Bits __attribute__((vector_size(VECTOR_BYTES)));
  return difference * limit / (limit + (float_Vector)((Bits)difference & INT32_MAX));
}

static TARGET void filter(const Wiener *wiener, const float *const rows[5], int stride, int width,
                          float *result) {
  for (int column = 0; column < width; column += FLOAT_LANES) {
    float_Vector sums[3];
    UNROLLED for (int to = 0; to < 3; to++) {
      sums[to] = float_load(rows[WIENER_RADIUS] + to * stride + column);
    }
    for (int from = 0; from < 3; from++) {
      const int at = from * stride + column;
      const float_Vector own = float_load(rows[WIENER_RADIUS] + at);
      UNROLLED for (int tap = 0; tap < WIENER_TAPS; tap++) {
        const int down = PAIRS[tap % PAIR_COUNT][0], right = PAIRS[tap % PAIR_COUNT][1];
        const float_Vector a = float_load(rows[WIENER_RADIUS + down] + at + right) - own;
        const float_Vector b = float_load(rows[WIENER_RADIUS - down] + at - right) - own;
        const float_Vector feature =
            tap < PAIR_COUNT ? a + b : limited(a, wiener->limit) + limited(b, wiener->limit);
        UNROLLED for (int to = 0; to < 3; to++) {
          sums[to] += feature * wiener->weights[tap][from][to];
        }
      }
    }
    UNROLLED for (int to = 0; to < 3; to++) store(result + to * stride + column, sums[to]);
  }
}

const Kernels KERNELS = {KERNELS_NAME, &float_arithmetic, &double_arithmetic, convolve, filter};
