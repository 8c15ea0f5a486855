"""The few numbers with which a file fits a pyramid's decoder to its image, and what they do.

They give a `colour_rotation`, and a Wiener filter that adds a sum of the differences between
neighbours. Inside the filter, colours lie along `colour_rotation.AXES` and take the place of the
batch, which NumPy is far quicker at than three channels.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tfc_inference.models.pyramid import colour_rotation
from tfc_inference.networks import backends, gaussians
from tfc_inference.networks.backends import Array

WIENER_RADIUS = 2
# Each stands for a neighbour and the one opposite. The near ones count a second time, with their
# differences limited, so that the filter can treat grain and edges apart.
_NEAR = (0, 1), (1, 0), (1, 1), (1, -1)
_PAIRS = *_NEAR, (0, 2), (2, 0), (1, 2), (2, 1), (1, -2), (2, -1), (2, 2), (2, -2)
TAPS = len(_PAIRS) + len(_NEAR)
# That limit, in the model's `unit`: about a third of a quantization step.
WIENER_LIMIT = 15.
# The two weak colours need larger weights.
INPUT_GAINS = np.tile(np.array([1, 3, 3], np.float32), TAPS)
# What a symbol of each kind of angle stands for.
WHOLE_UNIT, GRID_UNIT = 1 / 64, 1 / 12
PRECISIONS, SPREADS, SYMBOLS = range(4), range(16), range(-255, 256)
# The scale index of the string's first part, and that of a later one for each unit of its spread.
_HEAD_SCALE, SPREAD_UNIT = 52, 4
# For `own` and each part of `crossed`: which colour each colour's weight adds to.
_TO_COLOUR = np.stack([np.roll(np.eye(3, dtype=np.float32), shift, 1) for shift in range(3)])


def neighbours(pixels: Array) -> list[Array]:
  """Of one image: each pixel and then its pairs, each as `[3, height, width, 1]`."""
  backend = backends.of(pixels)
  _, height, width, _ = backend.shape(pixels)
  planes = backend.pad(as_planes(pixels), [[0, 0], *[[WIENER_RADIUS, WIENER_RADIUS]] * 2, [0, 0]],
                       True)
  places = [(WIENER_RADIUS + sign * down, WIENER_RADIUS + sign * right) for down, right in _PAIRS
            for sign in (1, -1)]
  return [planes[:, top:top + height, left:left + width] for top,
          left in [(WIENER_RADIUS,) * 2, *places]]


def as_planes(pixels: Array) -> Array:
  backend = backends.of(pixels)
  planes = backend.constant(colour_rotation.AXES.T) @ backend.transpose(
      backend.reshape(pixels, [-1, 3]))
  return backend.reshape(planes, [3, *backend.shape(pixels)[1:3], 1])


def wiener_features(around: Sequence[Array], limit: Array) -> Array:
  """From any part of `neighbours`, as `[TAPS * 3, pixels]`."""
  backend, (own, *others) = backends.of(around[0]), around
  pairs, twice = list(zip(others[::2], others[1::2], strict=True)), own + own

  def limited(other: Array) -> Array:
    difference = other - own
    return difference * limit / (limit + backend.absolute(difference))

  return backend.reshape(backend.concat(
      [*(first + second - twice for first, second in pairs),
       *(limited(first) + limited(second) for first, second in pairs[:len(_NEAR)])], 0),
                         [3 * TAPS, -1])


def wiener_filter(pixels: Array, weights: Array, limit: Array) -> Array:
  """`weights` are `[TAPS * 3, 3]`, before the `INPUT_GAINS`."""
  backend = backends.of(pixels)
  to_rgb = backend.constant(colour_rotation.AXES) @ backend.transpose(weights
                                                                      * INPUT_GAINS[:, None])

  def change(*around: Array) -> Array:
    return backend.reshape(to_rgb @ wiener_features(around, limit), backend.shape(around[0]))

  return pixels + backend.transpose(
      backend.by_position(change, *neighbours(pixels)), [3, 1, 2, 0])


class Adaptation(NamedTuple):
  """Int32 symbols. Where all are zero, the decoder is as it was trained.

  Attributes:
    whole: The three angles by which all colours are rotated.
    precision: One of `PRECISIONS`, which sets the `weight_unit`.
    grid: Further angles, as `[3, nodes down, nodes across]`.
    own: The Wiener filter's weights from each colour to itself, as `[taps, 3]`.
    crossed: Those to the next colour and to the one after, as `[2, taps, 3]`.
  """

  whole: Array
  precision: Array
  grid: Array
  own: Array
  crossed: Array

  @classmethod
  def none(cls, backend: backends.Backend, rows: Array, columns: Array) -> "Adaptation":
    """For a y of so many rows and columns."""
    shapes = ([3], [1],
              [3, colour_rotation.nodes_along(rows), colour_rotation.nodes_along(columns)],
              [TAPS, 3], [2, TAPS, 3])
    return cls(*(backend.zeros(shape, "int32") for shape in shapes))

  def field(self, rows: Array, columns: Array) -> Array:
    backend = backends.of(self.whole)
    return colour_rotation.field(backend.cast(self.whole, "float32") * WHOLE_UNIT,
                                 backend.cast(self.grid, "float32") * GRID_UNIT, rows, columns)

  def apply(self, pixels: Array, field: Array, unit: Array) -> Array:
    """To the synthesis's pixels, with their part of the field and the model's `unit`."""
    backend = backends.of(self.whole)
    if not backend.is_eager() or np.any(self.own) or np.any(self.crossed):
      symbols = backend.cast(backend.concat([self.own[None], self.crossed], 0), "float32")
      weights = backend.total(symbols[..., None] * _TO_COLOUR[:, None], 0)
      weights *= weight_unit(backend.cast(self.precision, "float32"))
      pixels = wiener_filter(pixels, backend.reshape(weights, [-1, 3]), WIENER_LIMIT * unit)
    if not backend.is_eager() or np.any(self.whole) or np.any(self.grid):
      pixels = colour_rotation.rotate(pixels, field)
    return pixels

  def parts(self, tables: gaussians.TableIndex,
            spreads: Sequence[int]) -> list[tuple[Array, Array]]:
    """Symbols and their tables, where each of the last three fields has one of `SPREADS`."""
    head = np.concatenate([self.whole, self.precision, spreads], dtype=np.int32)
    scales = _HEAD_SCALE, *(spread * SPREAD_UNIT for spread in spreads)
    return [(symbols, tables.centred(np.full(symbols.shape, scale)))
            for symbols, scale in zip((head, *self[2:]), scales, strict=True)]


def weight_unit(precision: Array) -> Array:
  return 2. ** (-5 - precision)


def read(reader: Any, tables: gaussians.TableIndex, rows: Array, columns: Array) -> Adaptation:
  """Inverts `Adaptation.parts`."""
  backend = backends.of(tables.counts)

  def within(symbols: Array, allowed: range) -> Array:
    outside = backend.absolute(symbols - backend.clip(symbols, allowed[0], allowed[-1]))
    return backend.require(backend.total(backend.minimum(outside, 1)) == 0, symbols)

  head = reader.read(tables.centred(backend.zeros([7], "int32") + _HEAD_SCALE))
  scales = within(head[4:], SPREADS) * SPREAD_UNIT
  others = [within(reader.read(tables.centred(blank + scales[index])), SYMBOLS)
            for index, blank in enumerate(Adaptation.none(backend, rows, columns)[2:])]
  whole, precision = within(head[:3], SYMBOLS), within(head[3:4], PRECISIONS)
  return Adaptation(reader.finish(whole), precision, *others)
