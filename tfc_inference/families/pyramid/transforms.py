"""Pixels to latents and back.

Each level folds blocks of positions into channels, and turns them by a fixed
orthonormal basis. The strongest directions go on down the *trunk*, where small
residual blocks work on them. The others are *details*, which become latents as they
are. So there is a latent for every value of the image, and no ceiling on quality.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence

import tensorflow as tf

from tfc_inference.layers import arithmetic, masking

Block = Sequence[arithmetic.Conv]


@dataclasses.dataclass(frozen=True)
class Level:
  """One resolution of the trunk.

  Attributes:
    factor: By how much it is coarser than the level before.
    channels: Of the trunk.
    blocks: How many residual blocks each of the two transforms has here.
    width: A block's hidden channels.
    bottleneck: To how many channels a block first narrows the trunk, or 0.
  """

  factor: int
  channels: int
  blocks: int
  width: int
  bottleneck: int = 0


class Transforms:
  """The analysis and the synthesis. Mid-gray is 0."""

  def __init__(self, levels: Sequence[Level]):
    self.levels = levels
    self.stride = math.prod(level.factor for level in levels)
    self.blocks = {
        (side, index): [_block(f"{side}/{index}/{number}", level)
                        for number in range(level.blocks)]
        for side in ("analysis", "synthesis") for index, level in enumerate(levels)}

  @property
  def reach(self) -> int:
    """How many pixels past its own a latent can change, or depend on."""
    stride, total = 1, 0
    for level in self.levels:
      stride *= level.factor
      total = -(-total // stride) * stride + level.blocks * stride
    return total

  def analyze(self, ops: arithmetic.Floats, x: tf.Tensor) -> tf.Tensor:
    """All the latents: the trunk's, and then the details from coarse to fine."""
    details: list[tf.Tensor] = []
    for index, level in enumerate(self.levels):
      x, *details = (tf.nn.space_to_depth(part, level.factor) for part in (x, *details))
      basis = ops.arrays[f"basis/{index}"]
      if level.channels < basis.shape[1]:
        details.insert(0, _project(x, basis[:, level.channels:]))
      x = _project(x, basis[:, :level.channels] @ ops.arrays[f"analysis/{index}/mix"][0, 0])
      x = _residuals(ops, self.blocks["analysis", index], x)
    return tf.concat([x, *details], -1)

  def synthesize(self, ops: arithmetic.Floats, y: tf.Tensor,
                 mask: tf.Tensor | None = None) -> tf.Tensor:
    """Inverts `analyze`. Details that `y` leaves out count as zero, and cost no time."""
    trunk = self.levels[-1].channels
    x, rest = tf.split(y, [trunk, y.shape[-1] - trunk], -1)
    factors: list[int] = []
    for index, level in reversed(list(enumerate(self.levels))):
      basis = tf.transpose(ops.arrays[f"basis/{index}"])
      x = _residuals(ops, self.blocks["synthesis", index], x, mask)
      x = _project(x, ops.arrays[f"synthesis/{index}/mix"][0, 0] @ basis[:level.channels])
      count = (basis.shape[0] - level.channels) * math.prod(factors) ** 2
      if count and rest.shape[-1]:
        detail, rest = tf.split(rest, [count, rest.shape[-1] - count], -1)
        detail = functools.reduce(tf.nn.depth_to_space, factors, detail)
        x += _project(detail, basis[level.channels:])
      x = tf.nn.depth_to_space(x, level.factor)
      mask = masking.enlarge(mask, level.factor)
      factors.append(level.factor)
    return x


def _block(name: str, level: Level) -> Block:
  narrow = level.bottleneck
  return [
      *([arithmetic.Conv(f"{name}/narrow", 1, level.channels, narrow)] if narrow else []),
      arithmetic.Conv(f"{name}/hidden", 3, narrow or level.channels, level.width,
                      has_bias=True),
      arithmetic.Conv(f"{name}/out", 1, level.width, level.channels)]


def _residuals(ops: arithmetic.Floats, blocks: Sequence[Block], x: tf.Tensor,
               mask: tf.Tensor | None = None) -> tf.Tensor:
  for *layers, last in blocks:
    hidden = masking.apply(x, mask)
    for layer in layers:
      hidden = ops.conv(layer, hidden)
    # With this ceiling a block changes a sharp pattern no more than it does a photo.
    x += ops.widen(ops.conv(last, tf.nn.relu6(hidden)))
  return x


def _project(x: tf.Tensor, matrix: tf.Tensor) -> tf.Tensor:
  return tf.nn.conv2d(x, matrix[None, None], 1, "SAME")
