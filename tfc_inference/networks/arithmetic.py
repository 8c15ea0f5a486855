"""Two ways to evaluate a network that is written once: in floats, or in exact integers.

A network names its weights, and asks an `Arithmetic` to apply them. A *table* has
one row for each rate level, and the arithmetic knows which level is meant.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np

from tfc_inference.networks import backends, fixed_point
from tfc_inference.networks.backends import Array

# Larger symbols all have this one's magnitude.
_LARGEST_MAGNITUDE = 1023


@dataclasses.dataclass(frozen=True)
class Conv:
  """A correlation that keeps the resolution.

  Attributes:
    name: The weights are `name/kernel` and the table `name/bias`.
    size: 1 or 3.
    inputs: Channels.
    outputs: Channels.
    has_bias: Whether there is such a table.
    relu: Whether negative outputs become zero.
    mirrors: Whether the input goes on past its edges as its reflection, and not as
      zeros. A reflected position keeps its parity.
    shrinks: Whether the output leaves out the positions that would see past the edges.
    is_precise: Whether 16-bit floats are too coarse for it.
  """

  name: str
  size: int
  inputs: int
  outputs: int
  has_bias: bool = False
  relu: bool = False
  mirrors: bool = False
  shrinks: bool = False
  is_precise: bool = False

  @property
  def shape(self) -> tuple[int, int, int, int]:
    return self.size, self.size, self.inputs, self.outputs


class Arithmetic(Protocol):
  """Values are `[batch, rows, columns, channels]`. They may be added and masked freely."""

  @property
  def backend(self) -> backends.Backend:
    ...

  def number(self, x: Array | float) -> Array:
    """A symbol or a constant, as a value."""

  def magnitude(self, symbols: Array) -> Array:
    """`log(1 + abs(symbols))`."""

  def widen(self, x: Array) -> Array:
    """A convolution's output, in the type that `number` gives."""

  def row(self, table: str) -> Array:
    ...

  def times(self, x: Array, table: str) -> Array:
    ...

  def conv(self, layer: Conv, x: Array) -> Array:
    ...


@dataclasses.dataclass(frozen=True)
class Floats:
  """Differentiable, for training and for the search.

  Attributes:
    arrays: Float32 weights by name.
    choose: Takes a table to `[channels]`, or to `[batch, 1, 1, channels]`.
    dtype: What convolutions run in.
  """

  arrays: Mapping[str, Array]
  choose: Callable[[Array], Array]
  dtype: Any = "float32"

  @property
  def backend(self) -> backends.Backend:
    return backends.of(next(iter(self.arrays.values())))

  def number(self, x: Array | float) -> Array:
    return self.backend.cast(x, "float32")

  widen = number

  @staticmethod
  def magnitude(symbols: Array) -> Array:
    backend = backends.of(symbols)
    return backend.log(1. + backend.absolute(symbols))

  def row(self, table: str) -> Array:
    return self.choose(self.arrays[table])

  def times(self, x: Array, table: str) -> Array:
    return x * self.row(table)

  def conv(self, layer: Conv, x: Array) -> Array:
    backend, dtype = self.backend, "float32" if layer.is_precise else self.dtype
    x = backend.cast(x, dtype)
    kernel = backend.cast(self.arrays[f"{layer.name}/kernel"], dtype)
    x = (backend.conv(_with_margin(backend, layer, x), kernel, "VALID") if layer.mirrors
         else backend.conv(x, kernel, "VALID" if layer.shrinks else "SAME"))
    if layer.has_bias:
      x = backend.add_bias(x, backend.cast(self.row(f"{layer.name}/bias"), dtype))
    return backend.relu(x) if layer.relu else x


@dataclasses.dataclass(frozen=True)
class Integers:
  """The same bits on every device: values are float64 integers, as in `fixed_point`.

  Attributes:
    arrays: Integer kernels with their divisors, and `magnitudes` in fixed point.
    choose: Gives the row of integers of the table with this name.
  """

  arrays: Mapping[str, Array]
  choose: Callable[[str], Array]
  _kernels: dict[object, Array] = dataclasses.field(default_factory=dict)

  @property
  def backend(self) -> backends.Backend:
    return backends.of(self.arrays["magnitudes"])

  def number(self, x: Array | float) -> Array:
    return fixed_point.clip(self.backend.cast(x, "float64") * fixed_point.ONE)

  def widen(self, x: Array) -> Array:
    return x

  def magnitude(self, symbols: Array) -> Array:
    backend = self.backend
    places = backend.minimum(backend.absolute(backend.cast(symbols, "int32")), _LARGEST_MAGNITUDE)
    return backend.gather(backend.cast(self.arrays["magnitudes"], "float64"), places)

  def row(self, table: str) -> Array:
    return self.choose(table)

  def times(self, x: Array, table: str) -> Array:
    return fixed_point.rescale(fixed_point.clip(x) * self.row(table), fixed_point.ONE)

  def conv(self, layer: Conv, x: Array) -> Array:
    x = fixed_point.clip(x)
    x = _with_margin(self.backend, layer, x) if layer.size > 1 else x
    return self._rounded(layer, self.backend.exact_conv(x, self._kernel(layer), "VALID"))

  def conv_of_taps(self, layer: Conv, taps: tuple[int, ...], x: Array) -> Array:
    """For `[positions, taps, channels]`, as if the input were zero under all other taps."""
    x = fixed_point.clip(self.backend.reshape(x, [-1, len(taps) * layer.inputs]))
    return self._rounded(layer, x @ self._kernel(layer, taps))

  def _kernel(self, layer: Conv, taps: tuple[int, ...] = ()) -> Array:
    """The whole of it, or these taps as a matrix."""
    if (layer, taps) not in self._kernels:
      backend = self.backend
      kernel, divisor = (self.arrays[f"{layer.name}/{part}"] for part in ("kernel", "divisor"))
      kernel = backend.cast(kernel, "float64")
      if taps:
        kernel = backend.gather(backend.reshape(kernel, [-1, layer.inputs, layer.outputs]), taps)
        kernel = backend.reshape(kernel, [-1, layer.outputs])
      # The divisor is a power of two, so dividing first rounds nothing.
      self._kernels[layer, taps] = kernel / backend.cast(divisor, "float64")
    return self._kernels[layer, taps]

  def _rounded(self, layer: Conv, x: Array) -> Array:
    x = self.backend.floor(x + .5)
    if layer.has_bias:
      x += self.row(f"{layer.name}/bias")
    return self.backend.relu(x) if layer.relu else x


def magnitudes() -> np.ndarray:
  return np.log1p(np.arange(_LARGEST_MAGNITUDE + 1))


def _with_margin(backend: backends.Backend, layer: Conv, x: Array) -> Array:
  return backend.pad(x, [[0, 0], [1, 1], [1, 1], [0, 0]], layer.mirrors)


def masked(x: Array, mask: Array | None) -> Array:
  return x if mask is None else x * backends.of(x).cast(mask, x.dtype)


def enlarged_mask(mask: Array | None, factor: int) -> Array | None:
  if mask is None or factor == 1:
    return mask
  backend = backends.of(mask)
  return backend.depth_to_space(backend.tile(mask, [1, 1, 1, factor ** 2]), factor)
