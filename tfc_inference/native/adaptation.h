// The Wiener filter and the colour rotation with which a file fits the decoder to its image.

#pragma once

#include "network.h"

typedef struct {
  Wiener wiener;
  int32_t whole[3];
  int32_t *grid;  // `[3, nodes_down, nodes_across]`.
  int nodes_down, nodes_across;
  bool has_grid;  // Whether any of those angles is not zero.
} Adaptation;

// Whatever this returns, the caller frees `grid`.
Status read_adaptation(const Job *job, String string, Adaptation *adaptation);

// Starts a run that gives float pixels, and draws a tile of the image from it. `tile` is in
// positions of y, and `rgb` is the whole image. The caller ends the run.
Status draw_adapted(const Adaptation *adaptation, Run *run, Box tile, uint8_t *rgb);
