"""Cuts an image into overlapping windows that can be refined side by side."""

import dataclasses
import itertools
import math

from tfc_inference.networks import tiles
from tfc_inference.search import interface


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


def _grid(model: interface.Model) -> int:
  """Windows start where a row of every latent does."""
  return math.lcm(tiles.GRID, *model.strides)


def context(model: interface.Model) -> int:
  """How many pixels before a tile its window starts."""
  return tiles.round_up(max(model.rate_receptive_field, model.margin), _grid(model))


def cover(model: interface.Model, height: int, width: int, longest: int) -> list[Window]:
  after = tiles.round_up(max(model.rate_receptive_field, model.margin), math.lcm(*model.strides))
  longest, margin = max(longest, model.least_tile), model.margin

  def along(length: int) -> list[list[Span]]:
    side = tiles.round_up(-(-length // -(-length // longest)), _grid(model))
    return [[Span(max(start - before, 0), stop + behind if stop + behind < length else None)
             for before, behind in ((0, 0), (margin, margin), (context(model), after))]
            for start, stop in itertools.pairwise([*range(0, length, side), length])]

  return [Window(*zip(rows, columns, strict=True))
          for rows, columns in itertools.product(along(height), along(width))]
