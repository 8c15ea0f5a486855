// Which rows and columns each layer must compute, and when.

#include "network.h"

#include <limits.h>
#include <stdlib.h>

enum {
  CACHE_LINE = 64,
  // So many positions of a row stay in the first cache from a stage's start to its end.
  PIECE = 48,
};

// A layer's *sources* are its two inputs, and then the operands of its steps.
static int count_sources(const Layer *layer) { return 2 + layer->steps.count; }

// Or NULL.
static Value *source_of(const Run *run, const Layer *layer, int which) {
  const Step *steps = ITEMS(Step, run->job->program, layer->steps);
  const int index = which < 2 ? layer->inputs[which] : steps[which - 2].operand;
  return index == NONE ? NULL : &run->values[index];
}

// The rows of a source that the rows `own` of a layer depend on. Columns are alike.
static Span reach(const Layer *layer, int which, const Value *source, Span own) {
  if (!source->layer->scale) return (Span){0, 1};
  if (which >= 2) return own;
  switch (layer->kind) {
    case DEPTH_TO_SPACE: return (Span){own.start / layer->size, divide_up(own.end, layer->size)};
    case SPACE_TO_DEPTH: return (Span){own.start * layer->size, own.end * layer->size};
    default: return (Span){own.start + layer->shift, own.end + layer->shift + layer->size - 1};
  }
}

static Span joined(Span a, Span b) { return (Span){min(a.start, b.start), max(a.end, b.end)}; }

static Span clipped(Span span, const Layer *layer, int input_length) {
  return (Span){max(span.start, 0), min(span.end, layer->scale * input_length + layer->extra)};
}

// Goes from the result back to the first layer.
static void find_boxes(Run *run, Box box) {
  const int last = run->network->layers.count - 1;
  const Span nothing = {INT_MAX, INT_MIN};
  for (int index = 0; index < last; index++) run->values[index].wanted = (Box){nothing, nothing};
  run->values[last].wanted = box;
  for (int index = last; index >= 0; index--) {
    Value *value = &run->values[index];
    const Layer *layer = value->layer;
    value->inside = (Box){clipped(value->wanted.rows, layer, run->rows),
                          clipped(value->wanted.columns, layer, run->columns)};
    value->next = value->inside.rows.start;
    for (int which = 0; which < count_sources(layer); which++) {
      Value *source = source_of(run, layer, which);
      if (!source) continue;
      Box *wanted = &source->wanted;
      wanted->rows = joined(wanted->rows, reach(layer, which, source, value->inside.rows));
      wanted->columns = joined(wanted->columns, reach(layer, which, source, value->inside.columns));
    }
  }
}

// What is done for the `rows` that a stage reads of an earlier one.
typedef void Visit(Run *run, Value *source, Span rows);

static void visit_sources(Run *run, const Value *first, const Value *last, Visit *visit) {
  const Span row = {last->next, last->next + 1};
  for (const Value *reader = first; reader <= last; reader++) {
    for (int which = 0; which < count_sources(reader->layer); which++) {
      Value *source = source_of(run, reader->layer, which);
      if (source && source < first) visit(run, source, reach(reader->layer, which, source, row));
    }
  }
}

static void deepen(Run *run, Value *source, Span rows) {
  source->depth = max(source->depth, source->next - rows.start);
}

// Computes the stage that ends in `last`, up to these rows. Until there are rings, it only finds
// how deep they must be.
static void advance(Run *run, Value *last, Span rows) {
  const Span columns = last->inside.columns;
  for (; last->next < min(rows.end, last->inside.rows.end); last->next++) {
    const Value *first = last;
    while (first > run->values && first[-1].layer->is_transient) first--;
    visit_sources(run, first, last, advance);
    if (!last->ring) {
      visit_sources(run, first, last, deepen);
      continue;
    }
    for (int start = columns.start; start < columns.end; start += PIECE) {
      const Span piece = {start, min(start + PIECE, columns.end)};
      for (const Value *each = first; each <= last; each++) compute(run, each, last->next, piece);
    }
  }
}

// Returns zeros that start at a cache line, or NULL. The byte before them tells how far they moved.
static void *allocate(size_t size) {
  char *memory = calloc(size + CACHE_LINE, 1);
  if (!memory) return NULL;
  const char moved = CACHE_LINE - (uintptr_t)memory % CACHE_LINE;
  memory[moved - 1] = moved;
  return memory + moved;
}

static void release(void *aligned) {
  if (aligned) free((char *)aligned - ((char *)aligned)[-1]);
}

static Status make_room(Run *run) {
  const size_t number_size = run->network->is_exact ? sizeof(double) : sizeof(float);
  size_t longest_row = 0, most_scratch = 0;
  for (int index = 0; index < run->network->layers.count; index++) {
    Value *value = &run->values[index];
    const Layer *layer = value->layer;
    const int kept = min(length_of(value->wanted.columns), layer->is_transient ? PIECE : INT_MAX);
    const size_t positions = layer->scale ? kept + SPARE_POSITIONS : 1;
    value->position_size = layer->channels * number_size;
    value->row_size = positions * value->position_size + SPARE_BYTES;
    value->row_size += -value->row_size % CACHE_LINE;
    value->ring = allocate(value->depth * value->row_size);
    if (!value->ring) return NO_MEMORY;
    value->next = value->inside.rows.start;
    if (value->row_size > longest_row) longest_row = value->row_size;
    if (layer->kind == CONV && layer->size > 1) {
      const int inputs = run->values[layer->inputs[0]].layer->channels;
      const size_t scratch = scratch_floats(PIECE, inputs, layer->channels);
      if (scratch > most_scratch) most_scratch = scratch;
    }
  }
  run->zeros = allocate(longest_row);
  run->scratch = allocate(most_scratch * sizeof(float));
  return run->zeros && run->scratch ? OK : NO_MEMORY;
}

Status start_run(Run *run, Box box) {
  const List layers = run->network->layers;
  run->values = calloc(layers.count, sizeof(Value));
  if (!run->values) return NO_MEMORY;
  for (int index = 0; index < layers.count; index++) {
    run->values[index].layer = ITEMS(Layer, run->job->program, layers) + index;
    run->values[index].depth = 1;
  }
  find_boxes(run, box);
  advance(run, &run->values[layers.count - 1], box.rows);
  return make_room(run);
}

const void *result_row(Run *run, int row) {
  Value *last = &run->values[run->network->layers.count - 1];
  advance(run, last, (Span){row, row + 1});
  return numbers_at(run, last, row, last->wanted.columns.start);
}

void end_run(Run *run) {
  for (int index = 0; run->values && index < run->network->layers.count; index++) {
    release(run->values[index].ring);
  }
  free(run->values);
  release(run->zeros);
  release(run->scratch);
}
