// Decodes y, group by group and pass by pass, as `SymbolCoder.decode` does in Python.

#include <stdlib.h>
#include <string.h>

#include "network.h"
#include "range_decoder.h"

enum {
  // The entropy networks see a list of positions, as an image of this width.
  LINE = 24,
  TASK_POSITIONS = 16 * LINE,
  // So many tasks of each thread are predicted before the string is read. A forged file gets no
  // further than that beyond its data.
  TASKS_AHEAD = 8,
};

typedef struct {
  const Job *job;
  int rows, columns, channels;
  int32_t *y;
  RangeDecoder decoder;
  double *state;
  // Of the current group.
  const Group *group;
  double *summary;
  int summary_channels;
  // Of the current pass.
  int32_t *where;   // Its positions, in raster order.
  int32_t *tables;  // For each of their symbols.
} Coder;

// Takes a network's result for the position `where[index]`.
typedef void Store(const Coder *coder, int index, const double *result);

// A network at the positions `where[indexes]`.
typedef struct {
  const Coder *coder;
  const Network *network;
  Store *store;
  Span indexes;
} Sweep;

static int count_outputs(const Program *program, const Network *network) {
  return ITEMS(Layer, program, network->layers)[network->layers.count - 1].channels;
}

static int32_t *symbols_at(const Coder *coder, size_t position) {
  return coder->y + position * coder->channels + coder->group->first_channel;
}

// Returns the end of what it wrote.
static double *read_position(const Coder *coder, Source source, size_t position, double *result) {
  if (source == SYMBOLS) {
    const int32_t *symbols = symbols_at(coder, position);
    const int channels = coder->group->channels;
    for (int channel = 0; channel < channels; channel++) result[channel] = symbols[channel];
    return result + channels;
  }
  const int channels =
      source == SUMMARY ? coder->summary_channels : coder->job->program->state_channels;
  const double *all = source == SUMMARY ? coder->summary : coder->state;
  memcpy(result, all + position * channels, channels * sizeof(double));
  return result + channels;
}

// The place that lies `offset` strides away, among the multiples of the stride.
static int neighbour(int place, int offset, int stride, int length) {
  return offset ? reflected(place + offset * stride, (length - 1) / stride * stride) : place;
}

static void read_line(const void *context, const Layer *layer, int line, Span span, void *result) {
  const Sweep *sweep = context;
  const Coder *coder = sweep->coder;
  if (layer->source == ZEROS) {
    memset(result, 0, length_of(span) * layer->channels * sizeof(double));
    return;
  }
  for (int i = span.start; i < span.end; i++) {
    // The last position fills up the last line.
    const int index = min(sweep->indexes.start + line * LINE + i, sweep->indexes.end - 1);
    const int own = coder->where[index];
    for (int tap = 0; tap < 9; tap++) {
      if (!(layer->taps >> tap & 1)) continue;
      const size_t row = neighbour(own / coder->columns, tap / 3 - 1, layer->size, coder->rows);
      const int column = neighbour(own % coder->columns, tap % 3 - 1, layer->size, coder->columns);
      result = read_position(coder, layer->source, row * coder->columns + column, result);
    }
  }
}

static Status sweep_part(void *context, int task) {
  Sweep part = *(const Sweep *)context;
  const Job *job = part.coder->job;
  part.indexes.start += task * TASK_POSITIONS;
  part.indexes.end = min(part.indexes.start + TASK_POSITIONS, part.indexes.end);
  const int count = length_of(part.indexes), outputs = count_outputs(job->program, part.network);
  Run run = {.job = job, .network = part.network, .rows = divide_up(count, LINE),
             .columns = min(count, LINE), .read = read_line, .context = &part};
  const Status status = start_run(&run, (Box){{0, run.rows}, {0, run.columns}});
  for (int i = 0; !status && i < count; i++) {
    const double *line = result_row(&run, i / LINE);
    part.store(part.coder, part.indexes.start + i, line + i % LINE * outputs);
  }
  end_run(&run);
  return status;
}

static Status sweep(const Coder *coder, const Network *network, Store *store, Span indexes) {
  Sweep whole = {coder, network, store, indexes};
  return for_each(coder->job, divide_up(length_of(indexes), TASK_POSITIONS), sweep_part, &whole);
}

static int32_t *tables_at(const Coder *coder, size_t index) {
  return coder->tables + index * coder->group->channels;
}

// The symbols start as their origins. Python has checked that any input gives tables that exist.
static void store_prediction(const Coder *coder, int index, const double *result) {
  const int channels = coder->group->channels, has_mean = coder->group->has_mean;
  int32_t *tables = tables_at(coder, index), *symbols = symbols_at(coder, coder->where[index]);
  for (int channel = 0; channel < channels; channel++) tables[channel] = (int32_t)result[channel];
  for (int channel = 0; channel < channels; channel++) {
    symbols[channel] = has_mean ? (int32_t)result[channels + channel] : 0;
  }
}

static void store_summary(const Coder *coder, int index, const double *result) {
  const size_t channels = coder->summary_channels;
  memcpy(coder->summary + coder->where[index] * channels, result, channels * sizeof(double));
}

static void store_state(const Coder *coder, int index, const double *result) {
  const size_t channels = coder->job->program->state_channels;
  memcpy(coder->state + coder->where[index] * channels, result, channels * sizeof(double));
}

// Fills `where` with one of a group's passes, which context.py draws, and returns their count.
static int list_pass(Coder *coder, int pass) {
  const int scales = coder->group->predict.count / 2;
  const int stride = 1 << (scales - max((pass + 1) / 2, 1));
  int count = 0;
  for (int row = 0; row < coder->rows; row += stride) {
    for (int column = 0; column < coder->columns; column += stride) {
      const int odd_sides = row / stride % 2 + column / stride % 2;
      if (odd_sides == (pass == 0 ? 0 : pass % 2 ? 2 : 1)) {
        coder->where[count++] = row * coder->columns + column;
      }
    }
  }
  return count;
}

static Status decode_pass(Coder *coder, const Network *predict, int count) {
  const Program *program = coder->job->program;
  const int channels = coder->group->channels;
  const int ahead = coder->job->threads * TASKS_AHEAD * TASK_POSITIONS;
  bool has_escapes = false;
  for (int start = 0; start < count; start += ahead) {
    const Span indexes = {start, min(start + ahead, count)};
    const Status status = sweep(coder, predict, store_prediction, indexes);
    if (status) return status;
    for (int index = indexes.start; index < indexes.end; index++) {
      has_escapes |= read_symbols(&coder->decoder, program, tables_at(coder, index), channels,
                                  symbols_at(coder, coder->where[index]));
    }
    if (is_exhausted(&coder->decoder)) return DAMAGED;
  }
  for (int index = 0; has_escapes && index < count; index++) {
    read_escapes(&coder->decoder, program, tables_at(coder, index), channels,
                 symbols_at(coder, coder->where[index]));
  }
  return OK;
}

static Status decode_group(Coder *coder, bool is_last) {
  const Group *group = coder->group;
  const Network *predict = ITEMS(Network, coder->job->program, group->predict);
  for (int pass = 0; pass < group->predict.count; pass++) {
    const int count = list_pass(coder, pass);
    Status status = decode_pass(coder, &predict[pass], count);
    // After the very last pass, nothing reads the summary.
    if (status || (is_last && pass + 1 == group->predict.count)) return status;
    status = sweep(coder, &group->summarize, store_summary, (Span){0, count});
    if (status) return status;
  }
  const int positions = coder->rows * coder->columns;
  for (int position = 0; position < positions; position++) coder->where[position] = position;
  return sweep(coder, &group->advance, store_state, (Span){0, positions});
}

Status decode_symbols(const Job *job, String string, int channels, int32_t *y) {
  const Program *program = job->program;
  Coder coder = {.job = job, .rows = positions_along(job->height),
                 .columns = positions_along(job->width), .channels = channels, .y = y,
                 .decoder = start_decoding(string),
                 .group = ITEMS(Group, program, program->groups)};
  const size_t positions = (size_t)coder.rows * coder.columns;
  // `calloc` checks the products, which a forged size could overflow where addresses have 32 bits.
  coder.where = calloc(positions, sizeof(int32_t));
  coder.state = calloc(positions, program->state_channels * sizeof(double));
  Status status = coder.where && coder.state ? OK : NO_MEMORY;
  for (int done = 0; !status && done < channels; coder.group++) {
    done += coder.group->channels;
    coder.summary_channels = count_outputs(program, &coder.group->summarize);
    coder.summary = calloc(positions, coder.summary_channels * sizeof(double));
    // No pass has more than half of the positions.
    coder.tables = calloc(positions / 2, coder.group->channels * sizeof(int32_t));
    status = coder.summary && coder.tables ? decode_group(&coder, done == channels) : NO_MEMORY;
    free(coder.summary);
    free(coder.tables);
  }
  free(coder.where);
  free(coder.state);
  return status ? status : ends_here(&coder.decoder) ? OK : DAMAGED;
}

int count_channels(const Program *program, String head) {
  if (!head.length || (head.length > 1 && !program->adapts)) return 0;
  const int count = head.bytes[0];
  if (count != program->trunk_groups && count != program->groups.count) return 0;
  const Group *last = ITEMS(Group, program, program->groups) + count - 1;
  return last->first_channel + last->channels;
}
