"""Cuts an image into overlapping windows that can be refined side by side."""

import dataclasses
import itertools
import math
from collections.abc import Sequence

import numpy as np

from tfc_inference.networks import tiles
from tfc_inference.search import interface
from tfc_inference.tf_runtime import devices


@dataclasses.dataclass(frozen=True)
class Span:
  """A run of pixels along one axis. A `stop` of None is the image's edge."""

  start: int
  stop: int | None

  def rows(self, stride: int, origin: int = 0) -> slice:
    """The rows that touch it, in an array with this stride that starts at pixel `origin`."""
    return slice((self.start - origin) // stride,
                 None if self.stop is None else -(-(self.stop - origin) // stride))


Box = tuple[Span, Span]


@dataclasses.dataclass(frozen=True)
class Window:
  """Three boxes, each inside the next.

  Attributes:
    tile: The latents that this window's search decides. Tiles do not overlap.
    free: The latents that it moves, and the pixels that it pays for.
    outer: The latents that it sees.
  """

  tile: Box
  free: Box
  outer: Box

  def index(self, box: Box, stride: int) -> tuple[slice, ...]:
    """Cuts `box` out of an array of the outer box."""
    return slice(None), *(span.rows(stride, outer.start)
                          for span, outer in zip(box, self.outer, strict=True))


def index(box: Box, stride: int) -> tuple[slice, ...]:
  """Cuts `box` out of an array of the whole image."""
  return slice(None), *(span.rows(stride) for span in box)


def context(model: interface.Model) -> int:
  """How many pixels around its tile a window sees."""
  return tiles.round_up(max(model.rate_receptive_field, model.margin), math.lcm(*model.strides))


def cover(model: interface.Model, height: int, width: int, longest: int) -> list[Window]:
  longest, seen = max(longest, model.least_tile), context(model)
  # Windows start where a row of every latent does, and the entropy model's passes.
  grid = math.lcm(tiles.GRID, *model.strides)

  def along(length: int) -> list[list[Span]]:
    side = tiles.round_up(-(-length // -(-length // longest)), grid)
    # A last tile no wider than a margin would leave the networks too few rows to reflect.
    cuts = [0, *range(side + seen % grid, length - seen, side), length]
    return [[Span(max(start - margin, 0), stop + margin if stop + margin < length else None)
             for margin in (0, model.margin, seen)] for start, stop in itertools.pairwise(cuts)]

  return [Window(*zip(rows, columns, strict=True))
          for rows, columns in itertools.product(along(height), along(width))]


def padded_shape(windows: Sequence[Window], y: np.ndarray) -> tuple[int, int]:
  """The one height and width that XLA compiles for all these windows of `y`."""
  sizes = [y[index(window.outer, interface.STRIDE)].shape[1:3] for window in windows]
  return devices.padded_shape(*(interface.STRIDE * np.max(sizes, 0)).tolist())
