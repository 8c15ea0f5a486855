// Adds film grain, as format/grain.py does in Python. It is all integers, and so exact.

#include "decoder.h"

enum { BANDS = 2, RADIUS = 2, TILE_ROWS = 32, TILE_COLUMNS = 256 };

// By the distances down and across.
static const int16_t FILTERS[BANDS][RADIUS + 1][RADIUS + 1] = {
    {{26, -4, -1}, {-4, -2, 0}, {-1, 0, 0}}, {{14, 10, -2}, {10, 5, -3}, {-2, -3, -2}}};

typedef struct {
  const Job *job;
  Grain grain;
  uint8_t *rgb;
} Canvas;

// One band's white noise in a row of a tile, with its margins.
typedef int16_t Line[TILE_COLUMNS + 2 * RADIUS];

// MurmurHash3's finalizer.
static uint32_t hashed(uint32_t word) {
  word = (word ^ word >> 16) * 0x85ebca6b;
  word = (word ^ word >> 13) * 0xc2b2ae35;
  return word ^ word >> 16;
}

// Filters the middle one of five lines. The sums stay within 16 bits.
static inline void filter_noise(int band, Line *lines, int count, int16_t *noise) {
  Line across[RADIUS + 1];
  for (int distance = 0; distance <= RADIUS; distance++) {
    for (int i = 0; i < count + 2 * RADIUS; i++) {
      across[distance][i] = FILTERS[band][0][distance] * lines[2][i] +
                            FILTERS[band][1][distance] * (lines[1][i] + lines[3][i]) +
                            FILTERS[band][2][distance] * (lines[0][i] + lines[4][i]);
    }
  }
  for (int i = 0; i < count; i++) {
    noise[i] = across[0][i + 2] + across[1][i + 1] + across[1][i + 3] + across[2][i] +
               across[2][i + 4];
  }
}

// Adds the noise times its strength to `sums`. The columns start at a node.
static void add_band(const Canvas *canvas, int band, int row, Span columns, const int16_t *noise,
                     int32_t *sums) {
  const int shift = canvas->grain.shift, side = 1 << shift, down = row % side;
  const size_t nodes_down = ((canvas->job->height - 1) >> shift) + 2;
  const size_t nodes_across = ((canvas->job->width - 1) >> shift) + 2;
  const uint8_t *above = canvas->grain.levels + (band * nodes_down + (row >> shift)) * nodes_across;
  const uint8_t *below = above + nodes_across;
  for (int start = columns.start; start < columns.end; start += side, noise += side, sums += side) {
    int ends[2];
    for (int end = 0, node = start >> shift; end < 2; end++, node++) {
      ends[end] = above[node] * above[node] * (side - down) + below[node] * below[node] * down;
    }
    for (int i = 0; i < min(side, columns.end - start); i++) {
      const int16_t strength = (ends[0] * side + (ends[1] - ends[0]) * i) >> (2 * shift - 4);
      sums[i] += strength * noise[i];
    }
  }
}

static void add_to_tile(const Canvas *canvas, Box tile) {
  const int width = canvas->job->width, count = length_of(tile.columns);
  Line white[BANDS][TILE_ROWS + 2 * RADIUS];
  for (int line = 0; line < length_of(tile.rows) + 2 * RADIUS; line++) {
    const uint32_t first = canvas->grain.seed + tile.columns.start +
                           (uint32_t)(tile.rows.start + line) * (width + 2 * RADIUS);
    for (int i = 0; i < count + 2 * RADIUS; i++) {
      const uint32_t word = hashed(first + i);
      white[0][line][i] = 2 * (int)(word & 255) - 255;
      white[1][line][i] = 2 * (int)(word >> 8 & 255) - 255;
    }
  }
  for (int row = tile.rows.start; row < tile.rows.end; row++) {
    int32_t sums[TILE_COLUMNS] = {0};
    for (int band = 0; band < BANDS; band++) {
      int16_t noise[TILE_COLUMNS];
      filter_noise(band, &white[band][row - tile.rows.start], count, noise);
      add_band(canvas, band, row, tile.columns, noise, sums);
    }
    int16_t changes[3 * TILE_COLUMNS];
    for (int i = 0; i < count; i++) {
      changes[3 * i] = changes[3 * i + 1] = changes[3 * i + 2] = (sums[i] + (1 << 19)) >> 20;
    }
    uint8_t *bytes = canvas->rgb + 3 * ((size_t)row * width + tile.columns.start);
    for (int i = 0; i < 3 * count; i++) bytes[i] = min(max(bytes[i] + changes[i], 0), 255);
  }
}

static Status add_to_rows(void *context, int index) {
  const Canvas *canvas = context;
  const Job *job = canvas->job;
  const Span rows = {index * TILE_ROWS, min((index + 1) * TILE_ROWS, job->height)};
  for (int left = 0; left < job->width; left += TILE_COLUMNS) {
    add_to_tile(canvas, (Box){rows, {left, min(left + TILE_COLUMNS, job->width)}});
  }
  return OK;
}

Status add_grain(const Job *job, Grain grain, uint8_t *rgb) {
  Canvas canvas = {job, grain, rgb};
  return for_each(job, divide_up(job->height, TILE_ROWS), add_to_rows, &canvas);
}
