// A pyramid as the decoder reads it: its networks as lists of layers, its weights and its tables.
// networks/layer_lists.py and models/pyramid/program.py write this layout. It is used in place.

#pragma once

#include <stdint.h>

enum {
  PROGRAM_LAYOUT = 1,  // Changes with any struct here.
  PANEL = 16,          // A matrix is float `[outputs / PANEL, inputs, PANEL]`.
  STRIDE = 16,         // Pixels per position of y.
  NONE = -1,           // In place of a layer's index.
};

// `count` items, which start `offset` bytes into the program.
typedef struct {
  int32_t offset, count;
} List;

#define ITEMS(type, program, list) ((const type *)((const char *)(program) + (list).offset))

// What a layer does to each number of its result. Those before ABSOLUTE have an operand.
typedef enum {
  ADD, SUBTRACT, MULTIPLY, DIVIDE, MINIMUM, MAXIMUM, LOOK_UP, ABSOLUTE, SOFTSIGN, FLOOR,
} StepKind;

typedef struct {
  int32_t kind;
  int32_t operand;  // An earlier layer.
} Step;

typedef enum {
  READ,   // From a `source` outside the network: the `taps` of a 3x3 square, `size` apart.
  TABLE,  // `data` are doubles, with a row for each rate level or one for all.
  COPY,   // The channels from `first_channel` on, of the position that is `shift` further.
  CONCAT,
  CONV,   // Of `size` 1 or 3, with its first tap `shift` further. kernels.h explains its `data`.
  LOCAL_MEAN,
  DEPTH_TO_SPACE,  // By the factor `size`.
  SPACE_TO_DEPTH,
} LayerKind;

typedef enum { ZEROS, SYMBOLS, SUMMARY, STATE, BLOCKS } Source;

// Its result has `scale * n + extra` rows where the network's input has n, and columns likewise.
// Around it lie zeros. With a scale of 0 it is *uniform*: one position that stands for all.
typedef struct {
  int32_t kind, channels, scale, extra;
  int32_t inputs[2];  // Earlier layers.
  // Whether only the layers up to the next one that is not transient read it, each at its own
  // position. Those form a *stage*.
  int32_t is_transient;
  int32_t size, shift, first_channel, source, taps;
  List data, steps;
} Layer;

typedef struct {
  List layers;       // The last gives the result.
  int32_t is_exact;  // Whether its numbers are integers in doubles, and not floats.
} Network;

// Channels of y that are coded together.
typedef struct {
  int32_t first_channel, channels, has_mean;
  Network summarize, advance;
  List predict;  // A Network for each pass. It gives the tables, and with a mean the origins.
} Group;

// One table of the range coder. `start` and `median` are places in the sums.
typedef struct {
  int32_t start, median, lowest, size;
} Table;

typedef struct {
  int32_t layout;
  int32_t levels, adapts;
  int32_t trunk_groups, state_channels;
  List groups;
  Network from_trunk, from_all, from_blocks;  // Each gives float pixels.
  List tables;        // The last two are for the digits of an escape.
  List sums, bits;    // int32 and float: each symbol's lower edge, and its cost.
  List scale_tables;  // int32: for each scale index, the table with a mean of zero.
  List unit;          // A double for each rate level.
} Program;
