"""Pixels to latents and back.

Each level moves blocks of positions into channels (space-to-depth), and rotates them by a fixed
orthonormal basis. The strongest directions go on down the *trunk*, where small
residual blocks work on them. The others are *details*, which become latents as they
are. So there is a latent for every value of the image, and no ceiling on quality.

The blocks have no biases and do not see the local mean colour. With either, training soon
pushes their hidden values out of range, and they stay switched off.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from tfc_inference.networks import arithmetic, backends
from tfc_inference.networks.backends import Array

# Step modulation fades out at about this many steps, so that it cannot harm a sharp pattern.
_MODULATION_RANGE = 4.
# The post-filter leaves so many pixels of each edge: one for its grid, two for its first layer.
_RIM = 3


@dataclasses.dataclass(frozen=True)
class Level:
  """One resolution of the trunk.

  Attributes:
    factor: By how much it is coarser than the level before.
    channels: Of the trunk.
    analysis: How many residual blocks the analysis has here.
    synthesis: How many the synthesis has.
    width: A block's hidden channels.
    bottleneck: To how many channels a block first narrows the trunk, or 0.
  """

  factor: int
  channels: int
  analysis: int = 0
  synthesis: int = 0
  width: int = 0
  bottleneck: int = 0


class Block:
  """A residual block. It is an odd function, and its output is bounded."""

  def __init__(self, name: str, level: Level):
    narrow, conv = level.bottleneck, arithmetic.Conv
    self.inward = [*([conv(f"{name}/narrow", 1, level.channels, narrow)] if narrow else []),
                   conv(f"{name}/hidden", 3, narrow or level.channels, level.width)]
    self.gate = conv(f"{name}/gate", 1, level.width, level.width)
    self.out = conv(f"{name}/out", 1, level.width, level.channels)

  def __call__(self, ops: arithmetic.Floats, x: Array, mask: Array | None) -> Array:
    hidden = arithmetic.masked(x, mask)
    for layer in self.inward:
      hidden = ops.conv(layer, hidden)

    def added(x: Array, hidden: Array) -> Array:
      return x + ops.widen(ops.conv(self.out, gated(ops, self.gate, hidden)))

    return ops.backend.by_position(added, x, hidden)


def gated(ops: arithmetic.Floats, gate: arithmetic.Conv, hidden: Array) -> Array:
  """The activation: bounded, odd, and able to turn a value down by the size of the others."""
  hidden = ops.backend.softsign(hidden)
  return hidden + hidden * ops.conv(gate, ops.backend.absolute(hidden))


class Transforms:
  """The analysis and the synthesis. Mid-gray is 0."""

  def __init__(self, levels: Sequence[Level]):
    self.levels = levels
    self.stride = math.prod(level.factor for level in levels)
    self.blocks = {
        (side, index): [Block(f"{side}/{index}/{number}", level) for number in range(count)]
        for index, level in enumerate(levels)
        for side, count in (("analysis", level.analysis), ("synthesis", level.synthesis))}

  def receptive_field(self, further: int = 0) -> int:
    """How many pixels past its own a latent can change, if a pixel can change `further`."""
    stride, total = 1, further
    for level in self.levels:
      stride *= level.factor
      blocks = max(level.analysis, level.synthesis)
      # The local mean colour takes one position more.
      total = -(-total // stride) * stride + (blocks + (blocks > 0)) * stride
    return total

  def analyze(self, ops: arithmetic.Floats, x: Array) -> Array:
    """All the latents: the trunk's, and then the details from coarse to fine."""
    details: list[Array] = []
    for index, level in enumerate(self.levels):
      x, *details = (ops.backend.space_to_depth(part, level.factor) for part in (x, *details))
      basis = ops.arrays[f"basis/{index}"]
      if level.channels < basis.shape[1]:
        details.insert(0, _project(x, basis[:, level.channels:]))
      x = _project(x, basis[:, :level.channels] @ ops.arrays[f"analysis/{index}/mix"][0, 0])
      x = self._residuals(ops, "analysis", index, x)
    return ops.backend.concat([x, *details], -1)

  def synthesize(self, ops: arithmetic.Floats, y: Array,
                 mask: Array | None = None) -> Array:
    """Inverts `analyze`. Details that `y` leaves out count as zero, and cost no time."""
    trunk = self.levels[-1].channels
    x, rest = ops.backend.split(y, [trunk, y.shape[-1] - trunk])
    factors: list[int] = []
    for index, level in reversed(list(enumerate(self.levels))):
      basis = ops.backend.transpose(ops.arrays[f"basis/{index}"])
      x = self._residuals(ops, "synthesis", index, x, mask)
      x = _project(x, ops.arrays[f"synthesis/{index}/mix"][0, 0] @ basis[:level.channels])
      count = (basis.shape[0] - level.channels) * math.prod(factors) ** 2
      if count and rest.shape[-1]:
        detail, rest = ops.backend.split(rest, [count, rest.shape[-1] - count])
        detail = functools.reduce(ops.backend.depth_to_space, factors, detail)
        x += _project(detail, basis[level.channels:])
      x = ops.backend.depth_to_space(x, level.factor)
      mask = arithmetic.enlarged_mask(mask, level.factor)
      factors.append(level.factor)
    return x

  def _residuals(self, ops: arithmetic.Floats, side: str, index: int, x: Array,
                 mask: Array | None = None) -> Array:
    if not self.blocks[side, index]:
      return x
    colours = self._flat_colours(ops, index)
    means = _local_mean(_project(x, ops.backend.transpose(colours)), mask)
    smooth = _project(means, colours)
    gain = ops.row(f"{side}/{index}/gain")
    x = (x - smooth) * gain
    for block in self.blocks[side, index]:
      x = block(ops, x, mask)
    return x * (1 / gain) + smooth

  def _flat_colours(self, ops: arithmetic.Floats, last: int) -> Array:
    """Flat red, green and blue in the trunk of a level, as `[3, channels]`."""
    colours = ops.number(np.eye(3))
    for index, level in enumerate(self.levels[:last + 1]):
      folded = ops.backend.tile(colours, [1, level.factor ** 2]) / level.factor
      colours = folded @ ops.arrays[f"basis/{index}"][:, :level.channels]
    return colours


def _local_mean(x: Array, mask: Array | None) -> Array:
  backend = backends.of(x)
  if mask is None:
    return backend.local_mean(x)
  return backend.local_mean(x * mask) / backend.maximum(backend.local_mean(mask), 1e-3)


def _project(x: Array, matrix: Array) -> Array:
  return backends.of(matrix).conv(x, matrix[None, None])


class StepModulation:
  """Makes the steps of small latents longer or shorter, by what the others at their place are.

  It lets the step size vary over the picture, at no cost in the file.
  """

  def __init__(self, name: str, channels: int, width: int):
    self.hidden = arithmetic.Conv(f"{name}/hidden", 1, channels, width, has_bias=True, relu=True)
    self.out = arithmetic.Conv(f"{name}/out", 1, width, channels, has_bias=True)

  def __call__(self, ops: arithmetic.Floats, y: Array) -> Array:
    backend, channels = ops.backend, self.hidden.inputs

    def modulated(y: Array) -> Array:
      small = backend.softsign(y * (1 / _MODULATION_RANGE)) * _MODULATION_RANGE
      change = ops.conv(self.out, ops.conv(self.hidden, backend.absolute(small)))
      return y + small * ops.widen(backend.softsign(change))

    trunk, rest = backend.split(y, [channels, y.shape[-1] - channels])
    trunk = backend.by_position(modulated, trunk)
    return backend.concat([trunk, rest], -1) if rest.shape[-1] else trunk


class PostFilter:
  """Cleans the synthesis's pixels, in squares of two by two that straddle its blocks' edges.

  The first kernel sums to zero over each colour, so it does not see the local mean.
  """

  receptive_field = 8

  def __init__(self, width: int):
    conv = arithmetic.Conv
    self.first = conv("filter/first", 3, 12, width, shrinks=True, is_precise=True)
    self.second = conv("filter/second", 3, width, width)
    self.gate = conv("filter/gate", 1, width, width)
    self.out = conv("filter/out", 3, width, 12)

  def __call__(self, ops: arithmetic.Floats, x: Array, mask: Array | None) -> Array:
    backend, gain = ops.backend, ops.row("filter/gain")
    if mask is not None:
      mask = backend.erode(_without_rim(backend, mask), 2 * _RIM, 2)
    hidden = ops.conv(self.first, backend.space_to_depth(_without_rim(backend, x), 2) * gain)
    hidden = backend.by_position(backend.softsign, backend.cast(hidden, ops.dtype))
    hidden = arithmetic.masked(ops.conv(self.second, arithmetic.masked(hidden, mask)), mask)
    hidden = backend.by_position(functools.partial(gated, ops, self.gate), hidden)
    change = arithmetic.masked(ops.widen(ops.conv(self.out, hidden)) * (1 / gain), mask)
    return x + backend.pad(backend.depth_to_space(change, 2), [[0, 0], *[[_RIM, _RIM]] * 2, [0, 0]])


def _without_rim(backend: backends.Backend, x: Array) -> Array:
  _, rows, columns, _ = backend.shape(x)
  return backend.crop(x, 1, rows - 2, columns - 2)
