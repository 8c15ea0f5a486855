// Applies an Adaptation. A *band* is the STRIDE rows of pixels of one row of y. Each is filtered,
// and is rotated once the mean colours of the next are known.

#include "adaptation.h"

#include <stdlib.h>

enum { FILTER_ROWS = 2 * WIENER_RADIUS + 1 };

typedef struct {
  float at[3][3];
} Matrix;

// The columns are (1, 1, 1), (7, -1, -6) and (-5, 13, -8), scaled to length one.
static const Matrix AXES = {{{.577350269f, .754829412f, -.311286403f},
                             {.577350269f, -.107832773f, .809344648f},
                             {.577350269f, -.646996639f, -.498058245f}}};
static const float GRAY = 127.5f, WHOLE_UNIT = 1.f / 64, GRID_UNIT = 1.f / 12;

// A row of pixels is three planes along the AXES, `stride` apart.
typedef struct {
  const Adaptation *adaptation;
  Run *run;
  Box filtered_box;  // In positions: the tile, and those whose mean colours it needs.
  Box read_box;      // In pixels: what the filter reads.
  int stride, next_row;
  float *plain;     // A ring of FILTER_ROWS rows.
  float *filtered;  // A ring of two bands.
  float *means;     // A ring of three rows of positions, with channels last.
  Matrix to_rgb;    // The whole rotation, and then back from the axes.
} Tile;

static Span widened(Span span, int margin, int length) {
  return (Span){max(span.start - margin, 0), min(span.end + margin, length)};
}

static Span in_pixels(Span span) { return (Span){span.start * STRIDE, span.end * STRIDE}; }

static float *plain_row(const Tile *tile, int row) {
  return tile->plain + row % FILTER_ROWS * 3 * tile->stride + WIENER_RADIUS;
}

static float *filtered_at(const Tile *tile, int row, int position) {
  return tile->filtered + row % (2 * STRIDE) * 3 * tile->stride +
         (position - tile->filtered_box.columns.start) * STRIDE;
}

static float *mean_at(const Tile *tile, int band, int position) {
  const Span columns = tile->filtered_box.columns;
  return tile->means + 3 * (band % 3 * length_of(columns) + position - columns.start);
}

static void read_row(const Tile *tile, int row) {
  const Span own = in_pixels(tile->filtered_box.columns), read = tile->read_box.columns;
  const float *rgb = result_row(tile->run, row);
  for (int axis = 0; axis < 3; axis++) {
    float *plane = plain_row(tile, row) + axis * tile->stride;
    float *first = plane + (read.start - own.start);
    const float red = AXES.at[0][axis], green = AXES.at[1][axis], blue = AXES.at[2][axis];
    for (int i = 0; i < length_of(read); i++) {
      const float *pixel = rgb + 3 * i;
      first[i] = (pixel[0] - GRAY) * red + (pixel[1] - GRAY) * green + (pixel[2] - GRAY) * blue;
    }
    float *last = plane + length_of(own) - 1;
    for (int beyond = 1; beyond <= WIENER_RADIUS; beyond++) {
      if (read.start == own.start) plane[-beyond] = plane[beyond];
      if (read.end == own.end) last[beyond] = last[-beyond];
    }
  }
}

static void filter_band(Tile *tile, int band) {
  const Span columns = tile->filtered_box.columns;
  const Kernels *kernels = tile->run->job->kernels;
  const int last_row = tile->run->rows * STRIDE - 1;
  for (int row = band * STRIDE; row < (band + 1) * STRIDE; row++) {
    while (tile->next_row <= min(row + WIENER_RADIUS, last_row)) read_row(tile, tile->next_row++);
    const float *rows[FILTER_ROWS];
    for (int i = 0; i < FILTER_ROWS; i++) {
      rows[i] = plain_row(tile, reflected(row + i - WIENER_RADIUS, last_row));
    }
    kernels->filter(&tile->adaptation->wiener, rows, tile->stride, length_of(columns) * STRIDE,
                    filtered_at(tile, row, columns.start));
  }
}

static void find_means(const Tile *tile, int band) {
  const Span columns = tile->filtered_box.columns;
  for (int position = columns.start; position < columns.end; position++) {
    for (int axis = 0; axis < 3; axis++) {
      float sums[STRIDE] = {0}, total = 0;
      for (int row = band * STRIDE; row < (band + 1) * STRIDE; row++) {
        const float *line = filtered_at(tile, row, position) + axis * tile->stride;
        for (int i = 0; i < STRIDE; i++) sums[i] += line[i];
      }
      for (int i = 0; i < STRIDE; i++) total += sums[i];
      mean_at(tile, band, position)[axis] = total / (STRIDE * STRIDE);
    }
  }
}

static Matrix product(Matrix a, Matrix b) {
  Matrix result = {0};
  for (int i = 0; i < 3; i++) {
    for (int j = 0; j < 3; j++) {
      for (int k = 0; k < 3; k++) result.at[i][j] += a.at[i][k] * b.at[k][j];
    }
  }
  return result;
}

// Cayley's matrix, for angles in this unit.
static Matrix rotation(const float angles[3], float unit) {
  const float x = angles[0] * unit / 2, y = angles[1] * unit / 2, z = angles[2] * unit / 2;
  const Matrix cross = {{{0, -z, y}, {z, 0, -x}, {-y, x, 0}}};
  const float gain = 2 / (1 + x * x + y * y + z * z);
  Matrix result = product(cross, cross);
  for (int i = 0; i < 3; i++) {
    for (int j = 0; j < 3; j++) {
      result.at[i][j] = (i == j) + (result.at[i][j] - cross.at[i][j]) * gain;
    }
  }
  return result;
}

static Matrix to_rgb(const Adaptation *adaptation) {
  const float angles[] = {adaptation->whole[0], adaptation->whole[1], adaptation->whole[2]};
  Matrix back;
  for (int i = 0; i < 3; i++) {
    for (int j = 0; j < 3; j++) back.at[i][j] = AXES.at[j][i];
  }
  return product(rotation(angles, WHOLE_UNIT), back);
}

static float between(float a, float b, float share) { return a + (b - a) * share; }

// Where a position lies among the nodes of its side.
typedef struct {
  int before, after;
  float share;
} Nodes;

static Nodes nodes_around(int position, int positions, int nodes) {
  const float place = (position + .5f) * nodes / positions - .5f;
  const int before = (int)place;
  return (Nodes){before, min(before + 1, nodes - 1), place > 0 ? place - before : 0};
}

static Matrix local_rotation(const Tile *tile, int band, int position) {
  const Adaptation *a = tile->adaptation;
  const Nodes down = nodes_around(band, tile->run->rows, a->nodes_down);
  const Nodes across = nodes_around(position, tile->run->columns, a->nodes_across);
  float angles[3];
  for (int axis = 0; axis < 3; axis++) {
    const int32_t *above = a->grid + (axis * a->nodes_down + down.before) * a->nodes_across;
    const int32_t *below = a->grid + (axis * a->nodes_down + down.after) * a->nodes_across;
    angles[axis] = between(between(above[across.before], above[across.after], across.share),
                           between(below[across.before], below[across.after], across.share),
                           down.share);
  }
  return rotation(angles, GRID_UNIT);
}

// What the mean colour at a position's top left corner adds to RGB, since it escapes `local`.
static void corner_offset(const Tile *tile, int band, int position, const Matrix *local,
                          float offset[3]) {
  const Box box = tile->filtered_box;
  float sums[3] = {0}, count = 0;
  for (int row = max(band - 1, box.rows.start); row < min(band + 1, box.rows.end); row++) {
    for (int column = max(position - 1, box.columns.start);
         column < min(position + 1, box.columns.end); column++, count++) {
      for (int axis = 0; axis < 3; axis++) sums[axis] += mean_at(tile, row, column)[axis];
    }
  }
  for (int colour = 0; colour < 3; colour++) {
    offset[colour] = GRAY;
    for (int axis = 0; axis < 3; axis++) {
      const float change = tile->to_rgb.at[axis][colour] - local->at[axis][colour];
      offset[colour] += sums[axis] / count * change;
    }
  }
}

static void draw_position(const Tile *tile, int band, int position, uint8_t *rgb) {
  const int image_height = tile->run->job->height, image_width = tile->run->job->width;
  const int top = band * STRIDE, left = position * STRIDE, stride = tile->stride;
  const int height = min(image_height - top, STRIDE), width = min(image_width - left, STRIDE);
  const Matrix local = product(local_rotation(tile, band, position), tile->to_rgb);
  float corners[4][3];
  for (int i = 0; i < 4; i++) {
    corner_offset(tile, band + i / 2, position + i % 2, &local, corners[i]);
  }
  for (int row = 0; row < height; row++) {
    const float *c = filtered_at(tile, top + row, position), down = (row + .5f) / STRIDE;
    uint8_t planes[3][STRIDE];
    for (int colour = 0; colour < 3; colour++) {
      const float start = between(corners[0][colour], corners[2][colour], down);
      const float end = between(corners[1][colour], corners[3][colour], down);
      for (int i = 0; i < STRIDE; i++) {
        planes[colour][i] = to_byte(
            between(start, end, (i + .5f) / STRIDE) + c[i] * local.at[0][colour] +
            c[stride + i] * local.at[1][colour] + c[2 * stride + i] * local.at[2][colour]);
      }
    }
    const size_t first = (size_t)(top + row) * image_width + left;
    for (int i = 0; i < width; i++) {
      for (int colour = 0; colour < 3; colour++) rgb[3 * (first + i) + colour] = planes[colour][i];
    }
  }
}

static void draw_bands(Tile *tile, Box own, uint8_t *rgb) {
  int next = tile->filtered_box.rows.start;
  for (int band = own.rows.start; band < own.rows.end; band++) {
    for (; next < min(band + 2, tile->filtered_box.rows.end); next++) {
      filter_band(tile, next);
      find_means(tile, next);
    }
    for (int position = own.columns.start; position < own.columns.end; position++) {
      draw_position(tile, band, position, rgb);
    }
  }
}

Status draw_adapted(const Adaptation *adaptation, Run *run, Box own, uint8_t *rgb) {
  // Without a grid, the mean colours count for nothing.
  const Box box = {widened(own.rows, adaptation->has_grid, run->rows),
                   widened(own.columns, adaptation->has_grid, run->columns)};
  const Box read = {widened(in_pixels(box.rows), WIENER_RADIUS, run->rows * STRIDE),
                    widened(in_pixels(box.columns), WIENER_RADIUS, run->columns * STRIDE)};
  const int positions = length_of(box.columns), stride = (positions + 1) * STRIDE;
  Tile tile = {.adaptation = adaptation, .run = run, .filtered_box = box, .read_box = read,
               .stride = stride, .next_row = read.rows.start, .to_rgb = to_rgb(adaptation),
               .plain = calloc(FILTER_ROWS * 3 * stride, sizeof(float)),
               .filtered = calloc(2 * STRIDE * 3 * stride, sizeof(float)),
               .means = calloc(3 * positions * 3, sizeof(float))};
  const bool has_room = tile.plain && tile.filtered && tile.means;
  const Status status = has_room ? start_run(run, read) : NO_MEMORY;
  if (!status) draw_bands(&tile, own, rgb);
  free(tile.plain);
  free(tile.filtered);
  free(tile.means);
  return status;
}
