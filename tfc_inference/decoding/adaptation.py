"""The few numbers with which a file fits a pyramid's decoder to its picture."""

from typing import Any, NamedTuple

import numpy as np

from tfc_inference.networks import backends, gaussians
from tfc_inference.networks.backends import Array
from tfc_inference.networks.pyramid import colours

# What a symbol of each field stands for.
WHOLE_UNIT, GRID_UNIT = 1 / 64, 1 / 12
LARGEST = 255
# The string's first part has this scale index. It gives the others' in multiples of the second.
_HEAD_SCALE, _SCALE_UNIT = 52, 4
SCALE_NUMBERS = range(16)


class Adaptation(NamedTuple):
  """Int32 symbols. Where all are zero, the decoder is as it was trained.

  Attributes:
    whole: The three angles by which all colours are turned.
    grid: Further angles, as `[3, nodes down, nodes across]`.
  """

  whole: Array
  grid: Array

  @classmethod
  def none(cls, backend: backends.Backend, rows: Array, columns: Array) -> "Adaptation":
    """For a y of so many rows and columns."""
    shapes = [3], [3, colours.nodes_along(rows), colours.nodes_along(columns)]
    return cls(*(backend.zeros(shape, "int32") for shape in shapes))

  def field(self, rows: Array, columns: Array) -> Array:
    backend = backends.of(self.whole)
    return colours.field(backend.cast(self.whole, "float32") * WHOLE_UNIT,
                         backend.cast(self.grid, "float32") * GRID_UNIT, rows, columns)

  def parts(self, tables: gaussians.Family, numbers: list[int]) -> list[tuple[Array, Array]]:
    """Symbols and their tables, where each field after the first has one of `SCALE_NUMBERS`."""
    symbols = np.append(self.whole, np.array(numbers, np.int32)), *self[1:]
    scales = _HEAD_SCALE, *(number * _SCALE_UNIT for number in numbers)
    return [(each, tables.centred(np.full(each.shape, scale)))
            for each, scale in zip(symbols, scales, strict=True)]


def read(reader: Any, tables: gaussians.Family, rows: Array, columns: Array) -> Adaptation:
  """Inverts `Adaptation.parts`."""
  backend = backends.of(tables.counts)
  _, *blanks = Adaptation.none(backend, rows, columns)

  def within(symbols: Array, lowest: int, highest: int) -> Array:
    outside = backend.absolute(symbols - backend.clip(symbols, lowest, highest))
    return backend.require(backend.total(backend.minimum(outside, 1)) == 0, symbols)

  head = reader.read(tables.centred(backend.zeros([3 + len(blanks)], "int32") + _HEAD_SCALE))
  scales = within(head[3:], 0, SCALE_NUMBERS[-1]) * _SCALE_UNIT
  fields = [head[:3], *(reader.read(tables.centred(blank + scales[index]))
                        for index, blank in enumerate(blanks))]
  whole, *others = (within(each, -LARGEST, LARGEST) for each in fields)
  return Adaptation(reader.finish(whole), *others)
