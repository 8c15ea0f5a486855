// What each kind of layer computes. Each function fills `result` with some columns of one row.

#include <string.h>

#include "network.h"

static const Value *input(const Run *run, const Value *value, int which) {
  return &run->values[value->layer->inputs[which]];
}

static const Arithmetic *arithmetic(const Run *run) {
  return run->network->is_exact ? run->job->kernels->doubles : run->job->kernels->floats;
}

double at_rate(const double *column, int channels, int levels, int rate_index, bool is_exact) {
  const int below = rate_index / INDEXES_PER_LEVEL, beyond = rate_index % INDEXES_PER_LEVEL;
  const double first = column[min(below, levels - 1) * channels];
  const double second = column[min(below + 1, levels - 1) * channels];
  const double change = (second - first) * beyond / INDEXES_PER_LEVEL;
  return first + (is_exact ? __builtin_floor(change) : change);
}

static void table(const Run *run, const Layer *layer, char *result) {
  const double *rows = ITEMS(double, run->job->program, layer->data);
  const int channels = layer->channels, levels = layer->data.count / channels;
  const bool is_exact = run->network->is_exact;
  for (int channel = 0; channel < channels; channel++) {
    const double number = at_rate(rows + channel, channels, levels, run->job->rate_index, is_exact);
    if (is_exact) ((double *)result)[channel] = number;
    else ((float *)result)[channel] = (float)number;
  }
}

// Returns the end of the copy. Most are too short to be worth a call, and may run on.
static inline char *append(char *to, const char *from, size_t size) {
  enum { SHORT = 256, CHUNK = 16 };
  if (size > SHORT) memcpy(to, from, size);
  else for (size_t done = 0; done < size; done += CHUNK) memcpy(to + done, from + done, CHUNK);
  return to + size;
}

static void copy(const Run *run, const Value *value, int row, Span columns, char *result) {
  const Layer *layer = value->layer;
  const Value *x = input(run, value, 0);
  const size_t size = value->position_size, step = x->position_size;
  const char *from = numbers_at(run, x, row + layer->shift, columns.start + layer->shift);
  from += layer->first_channel * (size / layer->channels);
  if (size == step) append(result, from, size * length_of(columns));
  else for (int i = 0; i < length_of(columns); i++) result = append(result, from + i * step, size);
}

static void concat(const Run *run, const Value *value, int row, Span columns, char *result) {
  const Value *a = input(run, value, 0), *b = input(run, value, 1);
  const char *of_a = numbers_at(run, a, row, columns.start);
  const char *of_b = numbers_at(run, b, row, columns.start);
  for (int i = 0; i < length_of(columns); i++) {
    result = append(result, of_a + i * a->position_size, a->position_size);
    result = append(result, of_b + i * b->position_size, b->position_size);
  }
}

static void conv(const Run *run, const Value *value, int row, Span columns, char *result) {
  const Layer *layer = value->layer;
  const Value *x = input(run, value, 0);
  const float *weights = ITEMS(float, run->job->program, layer->data);
  const int inputs = x->layer->channels, positions = length_of(columns);
  if (layer->size == 1) {
    arithmetic(run)->multiply(&(Product){numbers_at(run, x, row, columns.start), weights, inputs,
                                         layer->channels, positions, result});
    return;
  }
  Convolution convolution = {.matrices = weights, .inputs = inputs, .outputs = layer->channels,
                             .positions = positions, .scratch = run->scratch,
                             .result = (float *)result};
  for (int down = 0; down < 3; down++) {
    convolution.rows[down] =
        (const float *)numbers_at(run, x, row + layer->shift + down, columns.start + layer->shift);
  }
  run->job->kernels->convolve(&convolution);
}

// How many of a place and its two neighbours lie inside.
static int count_around(int place, Span inside) {
  return 1 + (place > inside.start) + (place + 1 < inside.end);
}

static void local_mean(const Run *run, const Value *value, int row, Span columns, float *result) {
  const Value *x = input(run, value, 0);
  const int channels = value->layer->channels, count = length_of(columns) * channels;
  memset(result, 0, count * sizeof(float));
  for (int down = -1; down <= 1; down++) {
    const float *left = (const float *)numbers_at(run, x, row + down, columns.start - 1);
    const float *middle = left + channels, *right = middle + channels;
    for (int i = 0; i < count; i++) result[i] += left[i] + middle[i] + right[i];
  }
  for (int column = columns.start; column < columns.end; column++) {
    const int near = count_around(row, x->inside.rows) * count_around(column, x->inside.columns);
    for (int channel = 0; channel < channels; channel++) *result++ /= near;
  }
}

static void depth_to_space(const Run *run, const Value *value, int row, Span columns,
                           char *result) {
  const Value *x = input(run, value, 0);
  const int factor = value->layer->size;
  const size_t size = value->position_size;
  const char *from = numbers_at(run, x, row / factor, columns.start / factor);
  from += row % factor * factor * size;
  int skipped = columns.start % factor;
  for (int left = length_of(columns); left; from += x->position_size, skipped = 0) {
    const int count = min(factor - skipped, left);
    result = append(result, from + skipped * size, count * size);
    left -= count;
  }
}

static void space_to_depth(const Run *run, const Value *value, int row, Span columns,
                           char *result) {
  const Value *x = input(run, value, 0);
  const int factor = value->layer->size;
  const size_t size = factor * x->position_size;
  const char *rows[STRIDE];
  for (int down = 0; down < factor; down++) {
    rows[down] = numbers_at(run, x, row * factor + down, columns.start * factor);
  }
  for (int i = 0; i < length_of(columns); i++) {
    for (int down = 0; down < factor; down++) result = append(result, rows[down] + i * size, size);
  }
}

static void apply_steps(const Run *run, const Layer *layer, int row, Span columns, char *result) {
  const Step *steps = ITEMS(Step, run->job->program, layer->steps);
  const int count = length_of(columns) * layer->channels;
  for (const Step *step = steps; step < steps + layer->steps.count; step++) {
    Operand operand = {NULL, 0};
    if (step->operand != NONE) {
      const Value *other = &run->values[step->operand];
      operand = (Operand){numbers_at(run, other, row, columns.start),
                          other->layer->scale ? count : other->layer->channels};
    }
    arithmetic(run)->apply(step->kind, result, count, operand);
  }
}

void compute(const Run *run, const Value *value, int row, Span columns) {
  const Layer *layer = value->layer;
  char *result = numbers_at(run, value, row, columns.start);
  switch ((LayerKind)layer->kind) {
    case READ: run->read(run->context, layer, row, columns, result); break;
    case TABLE: table(run, layer, result); break;
    case COPY: copy(run, value, row, columns, result); break;
    case CONCAT: concat(run, value, row, columns, result); break;
    case CONV: conv(run, value, row, columns, result); break;
    case LOCAL_MEAN: local_mean(run, value, row, columns, (float *)result); break;
    case DEPTH_TO_SPACE: depth_to_space(run, value, row, columns, result); break;
    case SPACE_TO_DEPTH: space_to_depth(run, value, row, columns, result); break;
  }
  // What ran on lies where the next piece will, or among the zeros beyond the row.
  memset(result + length_of(columns) * value->position_size, 0, SPARE_BYTES);
  apply_steps(run, layer, row, columns, result);
}
