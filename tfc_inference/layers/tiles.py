"""Runs a convolutional function on overlapping tiles of a large input."""

from collections.abc import Callable

import tensorflow as tf

# The longest side of a tile in pixels, without its margin.
SIDE = 1024
# Tiles start on the grid of the hyper-latents.
GRID = 64


def spans(length: int) -> list[tuple[int, int]]:
  """Cuts `length` pixels into nearly equal pieces of at most `SIDE`."""
  count = -(-length // SIDE)
  side = -(-length // (count * GRID)) * GRID
  return [(start, min(start + side, length)) for start in range(0, length, side)]


def boxes(height: int, width: int) -> list[tuple[int, int, int, int]]:
  """Top, left, bottom and right of each tile, in pixels."""
  return [(top, left, bottom, right)
          for top, bottom in spans(height) for left, right in spans(width)]


def apply(function: Callable[[tf.Tensor], tf.Tensor], x: tf.Tensor,
          stride_in: int, stride_out: int, margin: int) -> tf.Tensor:
  """Computes `function(x)`, one tile at a time when running eagerly.

  Args:
    function: Maps `[batch, rows, columns, channels]` to the same layout.
    x: Its input.
    stride_in: Pixels per row of the input.
    stride_out: Pixels per row of the output.
    margin: How many pixels away an input can change an output, rounded up to a
      multiple of both strides.

  Returns:
    What `function(x)` returns.
  """
  if not tf.executing_eagerly():
    return function(x)
  height, width = x.shape[1] * stride_in, x.shape[2] * stride_in
  tiles = boxes(height, width)
  if len(tiles) == 1:
    return function(x)

  pieces: dict[int, list[tf.Tensor]] = {}
  for top, left, bottom, right in tiles:
    row, column = max(top - margin, 0), max(left - margin, 0)
    window = x[:, row // stride_in:(bottom + margin) // stride_in,
               column // stride_in:(right + margin) // stride_in]
    rows, columns = ((start - origin) // stride_out
                     for start, origin in ((top, row), (left, column)))
    # The last tile keeps all that the function makes of a ragged edge.
    pieces.setdefault(top, []).append(function(window)[
        :, rows:(bottom - row) // stride_out if bottom < height else None,
        columns:(right - column) // stride_out if right < width else None])
  return tf.concat([tf.concat(pieces.pop(top), 2) for top in list(pieces)], 1)
