// The C decoder as src/wasm.ts calls it: with numbers alone, and on one thread.

#include "decoder.h"

#define EXPORT(name) __attribute__((export_name(#name))) wasm_##name

Status for_each(const Job *job, int count, Task *task, void *context) {
  Status status = OK;
  for (int index = 0; !status && index < count; index++) status = task(context, index);
  return status;
}

static Job job_for(const Program *program, int rate_index, int height, int width) {
  const Kernels *kernels[MOST_KERNELS];
  list_kernels(kernels);
  return (Job){program, kernels[0], rate_index, height, width, .threads = 1};
}

bool EXPORT(can_run)(const Program *program) { return program->layout == PROGRAM_LAYOUT; }

// How many symbols a file has, or 0 if it is damaged.
double EXPORT(count_symbols)(const Program *program, int rate_index, int height, int width,
                             const uint8_t *head, size_t head_length) {
  if (rate_index < 0 || rate_index > INDEXES_PER_LEVEL * (program->levels - 1)) return 0;
  return (double)positions_along(height) * positions_along(width) *
         count_channels(program, (String){head, head_length});
}

// Fills y and then `rgb`, from a file for which `count_symbols` is not 0.
Status EXPORT(decode)(const Program *program, int rate_index, int height, int width,
                      const uint8_t *head, size_t head_length, const uint8_t *string, size_t length,
                      int32_t *y, uint8_t *rgb) {
  const Job job = job_for(program, rate_index, height, width);
  const Latents latents = {y, .channels = count_channels(program, (String){head, head_length})};
  const Status status = decode_symbols(&job, (String){string, length}, latents.channels, y);
  return status ? status : draw_pixels(&job, latents, (String){head + 1, head_length - 1}, rgb);
}

void EXPORT(add_grain)(int height, int width, int shift, const uint8_t *levels, uint32_t seed,
                       uint8_t *rgb) {
  const Job job = job_for(NULL, 0, height, width);
  add_grain(&job, (Grain){shift, levels, seed}, rgb);
}
