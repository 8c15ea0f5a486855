// Reads an Adaptation, as `adaptation.read` does in Python.

#include <stdlib.h>
#include <string.h>

#include "adaptation.h"
#include "range_decoder.h"

enum {
  CELL = 8,  // Positions for each node of the grid.
  HEAD_SCALE = 52,
  SPREAD_UNIT = 4,
  MOST_SPREAD = 15,
  MOST_PRECISION = 3,
  MOST_SYMBOL = 255,
};

static const float INPUT_GAINS[3] = {1, 3, 3}, WIENER_LIMIT = 15;

// Adds a part's symbols, which all have one scale index, to the zeros in `symbols`.
static Status read_part(RangeDecoder *decoder, const Program *program, int scale, int count,
                        int32_t *symbols) {
  int32_t *tables = calloc(count, sizeof(int32_t));
  if (!tables) return NO_MEMORY;
  for (int i = 0; i < count; i++) tables[i] = ITEMS(int32_t, program, program->scale_tables)[scale];
  read_symbols(decoder, program, tables, count, symbols);
  read_escapes(decoder, program, tables, count, symbols);
  free(tables);
  for (int i = 0; i < count; i++) {
    if (symbols[i] < -MOST_SYMBOL || symbols[i] > MOST_SYMBOL) return DAMAGED;
  }
  return OK;
}

// `symbols` are `[3, WIENER_TAPS, 3]`: by how many colours a weight leads on, its tap, its colour.
static Wiener make_wiener(const Job *job, const int32_t *symbols, int precision) {
  const Program *program = job->program;
  const double *units = ITEMS(double, program, program->unit);
  Wiener wiener = {
      .limit = WIENER_LIMIT * (float)at_rate(units, 1, program->levels, job->rate_index, false)};
  for (int shift = 0; shift < 3; shift++) {
    for (int tap = 0; tap < WIENER_TAPS; tap++) {
      for (int from = 0; from < 3; from++) {
        wiener.weights[tap][from][(from + shift) % 3] =
            *symbols++ * INPUT_GAINS[from] / (32 << precision);
      }
    }
  }
  return wiener;
}

Status read_adaptation(const Job *job, String string, Adaptation *adaptation) {
  const Program *program = job->program;
  const int down = divide_up(positions_along(job->height), CELL);
  const int across = divide_up(positions_along(job->width), CELL), angles = 3 * down * across;
  int32_t *grid = calloc(angles, sizeof(int32_t));
  *adaptation = (Adaptation){.grid = grid, .nodes_down = down, .nodes_across = across};
  if (!grid) return NO_MEMORY;

  RangeDecoder decoder = start_decoding(string);
  int32_t head[7] = {0}, weights[3 * WIENER_TAPS * 3] = {0};
  Status status = read_part(&decoder, program, HEAD_SCALE, 7, head);
  const int32_t precision = head[3], *spreads = head + 4;
  int32_t *const parts[] = {grid, weights, weights + WIENER_TAPS * 3};
  const int counts[] = {angles, WIENER_TAPS * 3, 2 * WIENER_TAPS * 3};
  for (int part = 0; !status && part < 3; part++) {
    if (spreads[part] < 0 || spreads[part] > MOST_SPREAD) return DAMAGED;
    status = read_part(&decoder, program, spreads[part] * SPREAD_UNIT, counts[part], parts[part]);
  }
  if (status) return status;
  if (precision < 0 || precision > MOST_PRECISION || !ends_here(&decoder)) return DAMAGED;

  memcpy(adaptation->whole, head, sizeof adaptation->whole);
  adaptation->wiener = make_wiener(job, weights, precision);
  for (int i = 0; i < angles; i++) adaptation->has_grid |= grid[i] != 0;
  return OK;
}
