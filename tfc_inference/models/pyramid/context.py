"""The entropy model: each latent's mean and scale, from the latents coded before it.

Channels are coded in groups, and a group's positions in passes:

    0 2 0 2      one scale        0 4 2 4      two scales: the first pass
    2 1 2 1                       4 3 4 3      is itself cut into three
    0 2 0 2                       2 4 1 4
    2 1 2 1                       4 3 4 3

An odd pass sees its four diagonal neighbours, and an even one the other four. Training and
the search know all symbols, and take all passes at once. A decoder takes one at a time.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, Protocol

import numpy as np

from tfc_inference.networks import arithmetic, backends
from tfc_inference.networks.backends import Array

_CELL = np.array([[0, 2], [2, 1]], np.int32)
# Of a 3x3 kernel, in raster order.
_DIAGONAL_TAPS, _STRAIGHT_TAPS = (0, 2, 6, 8), (1, 3, 5, 7)
# So many positions keep a layer's values in the processor's cache.
_PIECE = 1024
# Keeps the values of a saturated pattern near the range of those in photos.
_SIGNED_LIMIT = 8.


class Places(Protocol):
  """The positions for which a network is evaluated."""

  def pick(self, x: Array) -> Array:
    """Their own values."""

  def from_earlier(self, ops: Any, layers: Sequence[arithmetic.Conv], x: Array,
                   are_symbols: bool = False) -> Array:
    """What they learn from earlier passes, with a layer for each scale, the finest first."""


class _Everywhere:
  """Masks hide later passes from earlier ones."""

  def pick(self, x: Array) -> Array:
    return x

  def from_earlier(self, ops: arithmetic.Arithmetic, layers: Sequence[arithmetic.Conv],
                   x: Array, are_symbols: bool = False) -> Array:
    backend, x = ops.backend, ops.number(x) if are_symbols else x
    _, rows, columns, _ = backend.shape(x)
    own = _numbers(backend, rows, columns, 1)[None, ..., None]
    result = ops.conv(layers[0], x * backend.cast(own < 2, x.dtype))
    result *= backend.cast(own > 0, result.dtype)
    if len(layers) > 1:
      coarse = self.from_earlier(ops, layers[1:], x[:, ::2, ::2])
      spread = backend.pad(coarse, [[0, 0]] * 3 + [[0, 3 * coarse.shape[-1]]])
      result += backend.crop(backend.depth_to_space(spread, 2), 0, rows, columns)
    return result


EVERYWHERE = _Everywhere()


@dataclasses.dataclass(frozen=True)
class Pass:
  """Some positions of one pass. Values are `[positions, channels]`, theirs and the whole's.

  Attributes:
    number: As in the diagram.
    rows: Of the whole.
    columns: Of the whole.
    where: The positions' places in the whole, in raster order.
  """

  number: int
  rows: Array
  columns: Array
  where: Array

  def pieces(self) -> list["Pass"]:
    if not backends.of(self.where).is_eager():
      return [self]
    return [dataclasses.replace(self, where=self.where[start:start + _PIECE])
            for start in range(0, max(len(self.where), 1), _PIECE)]

  def pick(self, x: Array) -> Array:
    return backends.of(self.where).gather(x, self.where)

  def put(self, x: Array, values: Array) -> Array:
    return backends.of(self.where).scatter(x, self.where, values)

  def from_earlier(self, ops: arithmetic.Integers, layers: Sequence[arithmetic.Conv],
                   x: Array, are_symbols: bool = False) -> Array:
    backend = ops.backend
    if not self.number:
      return backend.zeros([*backend.shape(self.where), layers[0].outputs], "float64")
    scale, taps = seen_by(self.number, len(layers))
    stride = 2 ** scale

    def neighbours(own: Array, length: Array, offsets: Sequence[int]) -> Array:
      last = (length - 1) // stride * stride
      moved = own[:, None] + stride * (np.array(offsets, np.int32) - 1)
      return last - backend.absolute(last - backend.absolute(moved))

    rows = neighbours(self.where // self.columns, self.rows, [tap // 3 for tap in taps])
    columns = neighbours(self.where % self.columns, self.columns, [tap % 3 for tap in taps])
    # Converting the whole for each piece would take quadratic time.
    near = backend.gather(x, rows * self.columns + columns)
    return ops.conv_of_taps(layers[scale], taps, ops.number(near) if are_symbols else near)


def seen_by(number: int, scales: int) -> tuple[int, tuple[int, ...]]:
  """For a pass after the first: the scale of its neighbours, and the taps that they lie under."""
  return scales - (number + 1) // 2, _DIAGONAL_TAPS if number % 2 else _STRAIGHT_TAPS


def in_order(backend: backends.Backend, rows: Array, columns: Array, scales: int) -> Iterator[Pass]:
  numbers = _numbers(backend, rows, columns, scales)
  for number in range(1 + 2 * scales):
    yield Pass(number, rows, columns, backend.nonzero(numbers == number))


def _numbers(backend: backends.Backend, rows: Array, columns: Array, scales: int) -> Array:
  """The pass of each position, as int32 `[rows, columns]`."""
  cell = np.zeros([1, 1], np.int32)
  for scale in range(scales):
    finer = np.tile(_CELL + 2 * scale, cell.shape)
    finer[::2, ::2] = cell
    cell = finer
  counts = [(length + (len(cell) - 1)) // len(cell) for length in (rows, columns)]
  return backend.tile(cell, counts)[:rows, :columns]


@dataclasses.dataclass(frozen=True)
class Group:
  """Channels that are coded together.

  Attributes:
    channels: How many.
    summary: To how many channels they are narrowed, as context.
    scales: 1 for three passes, 2 for five.
    has_mean: Whether signs are read and a mean is predicted.
  """

  channels: int
  summary: int
  scales: int = 1
  has_mean: bool = False


class GroupModel:
  """The layers of one group. The `state` sums up the groups before it."""

  def __init__(self, index: int, group: Group, width: int, is_last: bool):
    self.name = name = f"context/{index}"
    self.group = group
    both = group.channels * (1 + group.has_mean)
    conv = arithmetic.Conv
    self.summary = conv(f"{name}/summary", 1, both, group.summary, has_bias=True)
    self.spatial = [conv(f"{name}/spatial{scale}", 3, group.summary, width, mirrors=True)
                    for scale in range(group.scales)]
    # The first group holds the blocks' mean colours, which need a precise prediction.
    self.linear = [conv(f"{name}/linear{scale}", 3, group.channels, group.channels,
                        mirrors=True, is_precise=True)
                   for scale in range(group.scales * (index == 0))]
    self.hidden = [conv(f"{name}/hidden{depth}", 1, width, width, has_bias=True, relu=True)
                   for depth in range(1 + group.has_mean)]
    self.out = conv(f"{name}/out", 1, width, both)
    self.update = [] if is_last else [
        conv(f"{name}/update/hidden", 3, group.summary, width, has_bias=True, relu=True,
             mirrors=True),
        conv(f"{name}/update/out", 1, width, width)]

  @property
  def layers(self) -> list[arithmetic.Conv]:
    return [self.summary, *self.spatial, *self.linear, *self.hidden, self.out, *self.update]

  @property
  def hollow_layers(self) -> list[arithmetic.Conv]:
    """Those whose kernel's centre must be zero, since it would show a symbol to itself."""
    return [*self.spatial, *self.linear]

  def summarize(self, ops: arithmetic.Arithmetic, symbols: Array,
                magnitudes: Array | None = None) -> Array:
    features = ops.magnitude(symbols) if magnitudes is None else magnitudes
    if self.group.has_mean:
      limit = ops.number(_SIGNED_LIMIT)
      signed = ops.times(ops.number(symbols), f"{self.name}/input_gain")
      signed = ops.backend.maximum(ops.backend.minimum(signed, limit), -limit)
      features = ops.backend.concat([features, signed], -1)
    return ops.conv(self.summary, features)

  def predict(self, ops: arithmetic.Arithmetic, state: Array | None, symbols: Array,
              summary: Array, places: Places = EVERYWHERE
              ) -> tuple[Array | None, Array]:
    """The mean, if the group has one, and the log-scale, in quantization steps."""
    x = places.from_earlier(ops, self.spatial, summary)
    x = x if state is None else x + places.pick(state)
    x = ops.backend.relu(x)
    for layer in self.hidden:
      x = x + ops.conv(layer, x)
    x = ops.widen(ops.conv(self.out, x))
    mean = None
    if self.group.has_mean:
      mean, x = ops.backend.split(x, [self.group.channels] * 2)
      mean = ops.times(mean, f"{self.name}/mean_gain")
    if self.linear:
      mean += places.from_earlier(ops, self.linear, symbols, are_symbols=True)
    return mean, x + ops.row(f"{self.name}/log_scale")

  def advance(self, ops: arithmetic.Arithmetic, state: Array | None,
              summary: Array) -> Array:
    """The state for the next group."""
    change = ops.conv(self.update[1], ops.conv(self.update[0], summary))
    return change if state is None else state + change


class ContextModel:
  """All the groups."""

  def __init__(self, groups: Sequence[Group], width: int):
    self.groups = [GroupModel(index, group, width, index == len(groups) - 1)
                   for index, group in enumerate(groups)]
    self.sizes = [group.channels for group in groups]

  @property
  def receptive_field(self) -> int:
    """How many positions away a symbol can change a prediction."""
    return 2 ** (max(model.group.scales for model in self.groups) - 1)

  def predict(self, ops: arithmetic.Arithmetic, symbols: Sequence[Array],
              magnitudes: Sequence[Array] = ()
              ) -> Iterator[tuple[Array | None, Array]]:
    """Yields the mean and the log-scale of each of the first groups' `symbols`."""
    state = None
    for index, (model, own) in enumerate(zip(self.groups, symbols, strict=False)):
      summary = model.summarize(ops, own, magnitudes[index] if magnitudes else None)
      yield model.predict(ops, state, own, summary)
      if index + 1 < len(symbols):
        state = model.advance(ops, state, summary)
