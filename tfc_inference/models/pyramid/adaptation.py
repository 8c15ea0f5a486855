"""The few numbers with which a file fits a pyramid's decoder to its picture."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tfc_inference.models.pyramid import colour_rotation, wiener
from tfc_inference.networks import backends, gaussians
from tfc_inference.networks.backends import Array

# What a symbol of each kind of angle stands for.
WHOLE_UNIT, GRID_UNIT = 1 / 64, 1 / 12
PRECISIONS, SPREADS, SYMBOLS = range(4), range(16), range(-255, 256)
# The scale index of the string's first part, and that of a later one for each unit of its spread.
_HEAD_SCALE, SPREAD_UNIT = 52, 4
# For `own` and each part of `crossed`: which colour each colour's weight adds to.
_TO_COLOUR = np.stack([np.roll(np.eye(3, dtype=np.float32), shift, 1) for shift in range(3)])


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
              [wiener.TAPS, 3], [2, wiener.TAPS, 3])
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
      pixels = wiener.apply(pixels, backend.reshape(weights, [-1, 3]), wiener.LIMIT * unit)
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
