// Runs the synthesis in tiles. A pixel does not depend on how the image is cut.

#include <stdlib.h>
#include <string.h>

#include "adaptation.h"

// In positions of y. A narrow tile stays in the cache, and a large one wastes less on its margins.
enum { MOST_COLUMNS = 64, MOST_ROWS = 128, LEAST_ROWS = 8, BLOCK_ROW = STRIDE * 3 };

typedef struct {
  const Job *job;
  Latents latents;
  const Adaptation *adaptation;  // Or NULL.
  uint8_t *rgb;                  // One of these two is filled.
  float *blocks;
  int rows, columns, tiles_down, tiles_across;
} Drawing;

static void read_latents(const void *context, const Layer *layer, int row, Span columns,
                         void *result) {
  const Drawing *drawing = context;
  const size_t start = ((size_t)row * drawing->columns + columns.start) * layer->channels;
  const int count = length_of(columns) * layer->channels;
  if (layer->source == BLOCKS) {
    memcpy(result, drawing->latents.blocks + start, count * sizeof(float));
  } else {
    for (int i = 0; i < count; i++) ((float *)result)[i] = (float)drawing->latents.y[start + i];
  }
}

static void store_bytes(const Drawing *drawing, int row, Span columns, const float *pixels) {
  const Job *job = drawing->job;
  const int left = columns.start * STRIDE;
  const int count = 3 * (min(columns.end * STRIDE, job->width) - left);
  uint8_t *restrict bytes = drawing->rgb + 3 * ((size_t)row * job->width + left);
  for (int i = 0; i < count; i++) bytes[i] = to_byte(pixels[i]);
}

static void store_blocks(const Drawing *drawing, int row, Span columns, const float *pixels) {
  for (int column = columns.start; column < columns.end; column++, pixels += BLOCK_ROW) {
    const size_t position = (size_t)(row / STRIDE) * drawing->columns + column;
    memcpy(drawing->blocks + (position * STRIDE + row % STRIDE) * BLOCK_ROW, pixels,
           BLOCK_ROW * sizeof(float));
  }
}

static Status draw_plain(const Drawing *drawing, Run *run, Box tile) {
  const Box box = {{tile.rows.start * STRIDE, tile.rows.end * STRIDE},
                   {tile.columns.start * STRIDE, tile.columns.end * STRIDE}};
  const int end = drawing->rgb ? min(box.rows.end, drawing->job->height) : box.rows.end;
  const Status status = start_run(run, box);
  for (int row = box.rows.start; !status && row < end; row++) {
    (drawing->rgb ? store_bytes : store_blocks)(drawing, row, tile.columns, result_row(run, row));
  }
  return status;
}

static const Network *network_for(const Program *program, Latents latents) {
  if (latents.blocks) return &program->from_blocks;
  const Group *trunk = ITEMS(Group, program, program->groups) + program->trunk_groups - 1;
  const bool has_details = latents.channels > trunk->first_channel + trunk->channels;
  return has_details ? &program->from_all : &program->from_trunk;
}

// One of `count` nearly equal parts.
static Span part_of(int64_t length, int index, int count) {
  return (Span){(int)(length * index / count), (int)(length * (index + 1) / count)};
}

static Status draw_tile(void *context, int index) {
  const Drawing *d = context;
  const Box tile = {part_of(d->rows, index / d->tiles_across, d->tiles_down),
                    part_of(d->columns, index % d->tiles_across, d->tiles_across)};
  Run run = {.job = d->job, .network = network_for(d->job->program, d->latents), .rows = d->rows,
             .columns = d->columns, .read = read_latents, .context = d};
  const Status status =
      d->adaptation ? draw_adapted(d->adaptation, &run, tile, d->rgb) : draw_plain(d, &run, tile);
  end_run(&run);
  return status;
}

static Status draw(Drawing d) {
  d.rows = positions_along(d.job->height);
  d.columns = positions_along(d.job->width);
  d.tiles_across = divide_up(d.columns, MOST_COLUMNS);
  d.tiles_down = divide_up(d.rows, MOST_ROWS);
  // Each thread should get as many as the others.
  while (d.tiles_down * d.tiles_across % d.job->threads && d.rows > d.tiles_down * LEAST_ROWS) {
    d.tiles_down++;
  }
  return for_each(d.job, d.tiles_down * d.tiles_across, draw_tile, &d);
}

Status draw_pixels(const Job *job, Latents latents, String string, uint8_t *rgb) {
  Drawing drawing = {.job = job, .latents = latents, .rgb = rgb};
  if (!string.length) return draw(drawing);
  Adaptation adaptation;
  drawing.adaptation = &adaptation;
  Status status = read_adaptation(job, string, &adaptation);
  if (!status) status = draw(drawing);
  free(adaptation.grid);
  return status;
}

Status draw_blocks(const Job *job, Latents latents, float *blocks) {
  return draw((Drawing){.job = job, .latents = latents, .blocks = blocks});
}
