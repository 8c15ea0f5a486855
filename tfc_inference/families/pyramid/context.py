"""The entropy model: each latent's mean and scale, from the latents coded before it.

Channels are coded in groups, and a group's positions in passes:

    0 2 0 2      one scale        0 4 2 4      two scales: the first pass
    2 1 2 1                       4 3 4 3      is itself cut into three
    0 2 0 2                       2 4 1 4
    2 1 2 1                       4 3 4 3

Masks hide later passes from earlier ones. So `predict` gives all passes at once to
whoever knows the symbols, and a decoder calls it once for each pass.
"""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
import tensorflow as tf

from tfc_inference.layers import arithmetic

# Keeps the values of a saturated pattern near the range of those in photos.
_SIGNED_LIMIT = 8.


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

  @property
  def passes(self) -> int:
    return 1 + 2 * self.scales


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

  def summarize(self, ops: arithmetic.Arithmetic, symbols: tf.Tensor) -> tf.Tensor:
    features = ops.magnitude(symbols)
    if self.group.has_mean:
      limit = ops.number(_SIGNED_LIMIT)
      signed = ops.times(ops.number(symbols), f"{self.name}/input_gain")
      features = tf.concat([features, tf.maximum(tf.minimum(signed, limit), -limit)], -1)
    return ops.conv(self.summary, features)

  def predict(self, ops: arithmetic.Arithmetic, state: tf.Tensor | None, symbols: tf.Tensor,
              summary: tf.Tensor) -> tuple[tf.Tensor | None, tf.Tensor]:
    """The mean, if the group has one, and the log-scale, in quantization steps."""
    x = _from_earlier_passes(ops, self.spatial, summary)
    x = x if state is None else x + state
    x = tf.nn.relu(x)
    for layer in self.hidden:
      x += ops.conv(layer, x)
    x = ops.widen(ops.conv(self.out, x))
    mean = None
    if self.group.has_mean:
      mean, x = tf.split(x, 2, -1)
      mean = ops.times(mean, f"{self.name}/mean_gain")
    if self.linear:
      mean += _from_earlier_passes(ops, self.linear, ops.number(symbols))
    return mean, x + ops.row(f"{self.name}/log_scale")

  def advance(self, ops: arithmetic.Arithmetic, state: tf.Tensor | None,
              summary: tf.Tensor) -> tf.Tensor:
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
  def reach(self) -> int:
    """How many positions away a symbol can change a prediction."""
    return 2 ** (max(model.group.scales for model in self.groups) - 1)

  def predict(self, ops: arithmetic.Arithmetic, symbols: Sequence[tf.Tensor]
              ) -> Iterator[tuple[tf.Tensor | None, tf.Tensor]]:
    """Yields the mean and the log-scale of each of the first groups' `symbols`."""
    state = None
    for index, (model, own) in enumerate(zip(self.groups, symbols, strict=False)):
      summary = model.summarize(ops, own)
      yield model.predict(ops, state, own, summary)
      if index + 1 < len(symbols):
        state = model.advance(ops, state, summary)


def passes(like: tf.Tensor, scales: int) -> tf.Tensor:
  """The pass of each position of `like`, as int32 `[1, rows, columns, 1]`."""
  cell = np.zeros([1, 1], np.int32)
  for scale in range(scales):
    finer = np.tile(np.array([[0, 2], [2, 1]], np.int32) + 2 * scale, cell.shape)
    finer[::2, ::2] = cell
    cell = finer
  size = tf.shape(like) * [0, 1, 1, 0] + [1, 0, 0, 1]
  cells = tf.tile(cell[None, ..., None], (size + (len(cell) - 1)) // len(cell))
  return tf.slice(cells, [0] * 4, size)


def _from_earlier_passes(ops: arithmetic.Arithmetic, layers: Sequence[arithmetic.Conv],
                         x: tf.Tensor) -> tf.Tensor:
  """What each position learns from its neighbours, with a layer for each scale."""
  own = passes(x, 1)
  result = ops.conv(layers[0], x * tf.cast(own < 2, x.dtype))
  result *= tf.cast(own > 0, result.dtype)
  if len(layers) > 1:
    coarse = _from_earlier_passes(ops, layers[1:], x[:, ::2, ::2])
    spread = tf.pad(coarse, [[0, 0]] * 3 + [[0, 3 * coarse.shape[-1]]])
    result += tf.slice(tf.nn.depth_to_space(spread, 2), [0] * 4, tf.shape(result))
  return result
