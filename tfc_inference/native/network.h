// Runs a network on one box of its result, a row at a time.
//
// Each layer computes a row when a later one first needs it, and keeps it in a ring for as long as
// any will. So memory grows with the box's width alone, and mostly stays in the processor's cache.
// The layers of a stage take turns on short pieces of a row, and a transient one keeps only that.

#pragma once

#include "decoder.h"

// The result of one layer.
typedef struct {
  const Layer *layer;
  Box wanted;   // What later layers read.
  Box inside;   // The part of that which is not the zeros around the result.
  int next;     // The first row that is not computed yet.
  int depth;    // How many rows the ring holds.
  size_t position_size, row_size;
  char *ring;
} Value;

// Gives a READ layer's numbers, for some columns of a row.
typedef void Reader(const void *context, const Layer *layer, int row, Span columns, void *result);

typedef struct {
  const Job *job;
  const Network *network;
  int rows, columns;  // Of the network's input.
  Reader *read;
  const void *context;
  // The rest is set by `start_run`.
  Value *values;
  char *zeros;     // A row of them.
  float *scratch;  // For any Convolution.
} Run;

// Whatever this returns, `end_run` must follow.
Status start_run(Run *run, Box box);
// The box's columns of one of its rows, valid until the next call. No row may follow a later one.
const void *result_row(Run *run, int row);
void end_run(Run *run);

// Computes some columns of one row of a value, whose inputs are ready.
void compute(const Run *run, const Value *value, int row, Span columns);

// Interpolates one number of a table that has `levels` rows of `channels`.
double at_rate(const double *column, int channels, int levels, int rate_index, bool is_exact);

static inline char *numbers_at(const Run *run, const Value *value, int row, int column) {
  if (!value->layer->scale || value->layer->is_transient) return value->ring;
  if (row < value->inside.rows.start || row >= value->inside.rows.end) return run->zeros;
  return value->ring + row % value->depth * value->row_size +
         (column - value->wanted.columns.start) * value->position_size;
}
