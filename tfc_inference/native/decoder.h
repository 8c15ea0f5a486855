// The decoder of a pyramid, from a file's strings to its pixels. docs/file-format.md specifies it.
// It trusts a Program and the sizes of buffers, and nothing in a string. It has no global state.

#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "kernels.h"
#include "program.h"

enum { INDEXES_PER_LEVEL = 256, LEAST_POSITIONS = 3 };

typedef enum { OK, DAMAGED, NO_MEMORY, INTERRUPTED } Status;

typedef struct {
  const uint8_t *bytes;
  size_t length;
} String;

// The work on one image.
typedef struct {
  const Program *program;
  const Kernels *kernels;
  int rate_index, height, width;
  int threads;
  bool (*is_interrupted)(void *caller);  // Asked between tasks, on the caller's thread.
  void *caller;
} Job;

// From `start` up to `end`, which is left out.
typedef struct {
  int start, end;
} Span;

typedef struct {
  Span rows, columns;
} Box;

// How many channels of y a file holds, by its first string. 0 if that is damaged.
int count_channels(const Program *program, String head);

// Fills y, which is `[rows, columns, channels]`, from the file's second string.
Status decode_symbols(const Job *job, String string, int channels, int32_t *y);

// What pixels are made from: y, or else the *blocks* that `draw_blocks` made of it.
typedef struct {
  const int32_t *y;
  int channels;
  const float *blocks;
} Latents;

// Fills `[height, width, 3]`. `adaptation` is what follows the first byte of the first string.
Status draw_pixels(const Job *job, Latents latents, String adaptation, uint8_t *rgb);

// Fills `[rows, columns, STRIDE, STRIDE, 3]` with the synthesis's own pixels.
Status draw_blocks(const Job *job, Latents latents, float *blocks);

// A `Grain` of format/grain.py. Its shift is from 4 to 7, and its levels are below 16.
typedef struct {
  int shift;
  const uint8_t *levels;  // `[2, nodes down, nodes across]`.
  uint32_t seed;
} Grain;

// Changes `[height, width, 3]` in place. Of the job it needs no program.
Status add_grain(const Job *job, Grain grain, uint8_t *rgb);

// Runs the tasks from 0 to `count - 1` in any order, until one fails. Each platform has its own.
typedef Status Task(void *context, int index);
Status for_each(const Job *job, int count, Task *task, void *context);

static inline int min(int a, int b) { return a < b ? a : b; }
static inline int max(int a, int b) { return a > b ? a : b; }
static inline int divide_up(int a, int b) { return (a + b - 1) / b; }
static inline int length_of(Span span) { return span.end - span.start; }

// The rows of y for a height, or its columns for a width.
static inline int positions_along(int pixels) {
  return max(divide_up(pixels, STRIDE), LEAST_POSITIONS);
}

// Reflects a place into `0..last`, without repeating the edge.
static inline int reflected(int place, int last) {
  return place < 0 ? -place : place > last ? 2 * last - place : place;
}

// Rounds and clips. NaN gives 0.
static inline uint8_t to_byte(float x) {
  x = x > 0 ? x : 0;
  return (uint8_t)(int)((x < 255 ? x : 255) + .5f);
}
