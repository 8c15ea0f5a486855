"""Runs a convolutional function on overlapping tiles of a large input."""

from collections.abc import Callable
from typing import Any

from tfc_inference.networks import backends
from tfc_inference.networks.backends import Array
from tfc_inference.system import machine

# The longest side of a tile in pixels, without its margin.
SIDE = 1024
# Pixels per row of y, in our own models.
STRIDE = 16
# Tiles start on the grid of the hyper-latents.
GRID = 64
# From so many pixels on, memory counts for more than a little time.
LARGE = 2 ** 22


def round_up(pixels: int, multiple: int) -> int:
  return -(-pixels // multiple) * multiple


def spans(length: int, longest: int) -> list[tuple[int, int]]:
  """Cuts `length` pixels into nearly equal pieces of at most `longest`."""
  side = round_up(-(-length // -(-length // longest)), GRID)
  return [(start, min(start + side, length)) for start in range(0, length, side)]


def boxes(height: int, width: int) -> list[tuple[int, int, int, int]]:
  """Top, left, bottom and right of each tile, in pixels."""
  return [(top, left, bottom, right)
          for top, bottom in spans(height, SIDE) for left, right in spans(width, SIDE)]


def make_room(height: int, width: int) -> None:
  """Before a stage of the work on an image, so that it does not add to what the last one freed."""
  if height * width >= LARGE:
    machine.release_memory()


def apply(function: Callable[..., Array], x: Array | tuple[Array | None, ...],
          stride_in: int, stride_out: int, margin: int,
          each: Callable[..., list[Array]] | None = None) -> Array:
  """Computes `function(x)`, tile by tile unless it is building a graph.

  Args:
    function: Maps `[batch, rows, columns, channels]` to the same layout.
    x: Its input, or a tuple of its inputs. All but the last may be None.
    stride_in: Pixels per row of the input.
    stride_out: Pixels per row of the output.
    margin: How many pixels away an input can change an output, rounded up to a
      multiple of both strides.
    each: Maps a function over the tiles, in place of the backend's.

  Returns:
    What `function(x)` returns.
  """
  inputs: tuple[Any, ...] = x if isinstance(x, tuple) else (x,)
  backend = backends.of(inputs[-1])
  if not backend.is_eager():
    return function(*inputs)
  height, width = inputs[-1].shape[1] * stride_in, inputs[-1].shape[2] * stride_in
  tiles = boxes(height, width)
  if len(tiles) == 1:
    return function(*inputs)

  def on_tile(box: tuple[int, int, int, int]) -> Array:
    top, left, bottom, right = box
    row, column = max(top - margin, 0), max(left - margin, 0)
    windows = [None if each is None else each[
        :, row // stride_in:(bottom + margin) // stride_in,
        column // stride_in:(right + margin) // stride_in] for each in inputs]
    rows, columns = ((start - origin) // stride_out
                     for start, origin in ((top, row), (left, column)))
    # The last tile keeps all that the function makes of a ragged edge.
    return function(*windows)[
        :, rows:(bottom - row) // stride_out if bottom < height else None,
        columns:(right - column) // stride_out if right < width else None]

  make_room(height, width)
  pieces, across = (each or backend.each)(on_tile, tiles), len(spans(width, SIDE))
  return backend.concat([backend.concat([pieces.pop(0) for _ in range(across)], 2)
                         for _ in range(len(tiles) // across)], 1)
