// The inner loops, which are compiled once for each set of instructions.

#pragma once

#include <stddef.h>

#include "program.h"

enum {
  // Whole vectors are quicker than their parts. So whatever reads or writes some positions may run
  // on for so many bytes, and a read for so many positions besides.
  SPARE_BYTES = 64,
  SPARE_POSITIONS = 6,
  // Winograd's F(4, 3) gets a run of 4 outputs from 6 products, in place of 12.
  WINOGRAD_RUN = 4,
  WINOGRAD_POINTS = 6,
  WIENER_TAPS = 16,
  WIENER_RADIUS = 2,
};

// `[positions, inputs]` times a matrix in panels. Numbers are floats or doubles.
typedef struct {
  const void *x;
  const float *matrix;
  int inputs, outputs, positions;
  void *result;
} Product;

// A 3x3 correlation at some positions of a row, with Winograd's transform along that row.
typedef struct {
  const float *rows[3];   // Of the input, at the first tap.
  const float *matrices;  // For each point, one that takes the three rows' channels to the outputs.
  int inputs, outputs, positions;
  float *scratch;         // Of `scratch_floats`.
  float *result;
} Convolution;

// Room for the `channels` of one point, for each run of so many positions.
static inline int point_floats(int positions, int channels) {
  const int floats = (positions / WINOGRAD_RUN + SPARE_POSITIONS) * channels + SPARE_BYTES;
  return floats - floats % PANEL;
}

static inline size_t scratch_floats(int positions, int inputs, int outputs) {
  return (size_t)WINOGRAD_POINTS *
         (point_floats(positions, 3 * inputs) + point_floats(positions, outputs));
}

// A step's second argument: numbers that repeat after `period`. For LOOK_UP, the table.
typedef struct {
  const void *numbers;
  int period;
} Operand;

typedef struct {
  void (*multiply)(const Product *product);
  void (*apply)(StepKind step, void *numbers, int count, Operand operand);
} Arithmetic;

typedef struct {
  float weights[WIENER_TAPS][3][3];  // From each colour to each.
  float limit;
} Wiener;

typedef struct {
  const char *name;
  const Arithmetic *floats, *doubles;
  void (*convolve)(const Convolution *convolution);
  // Filters the middle one of five rows. A row is three planes, `stride` apart, of `width` numbers
  // with WIENER_RADIUS more at each end. `width` is a multiple of STRIDE.
  void (*filter)(const Wiener *wiener, const float *const rows[5], int stride, int width,
                 float *result);
} Kernels;

// Lists those that this processor can run, the widest first, and returns how many there are.
enum { MOST_KERNELS = 3 };
int list_kernels(const Kernels *found[MOST_KERNELS]);
