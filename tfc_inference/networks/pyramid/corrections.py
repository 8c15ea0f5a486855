"""Small networks at the two ends of the transforms. With zero output weights they do nothing."""

import tensorflow as tf

from tfc_inference.networks import arithmetic, masking

# A stretch fades out at about this many steps, so that it cannot harm a sharp pattern.
_STRETCH_RANGE = 4.
# The filter leaves so many pixels at each edge alone: one for its grid, two for its first layer.
_RIM = 3


class Stretch:
  """Makes the steps of small latents longer or shorter, by what the others at their place are.

  It lets the step size vary over the picture, at no cost in the file.
  """

  def __init__(self, name: str, channels: int, width: int):
    self.hidden = arithmetic.Conv(f"{name}/hidden", 1, channels, width, has_bias=True, relu=True)
    self.out = arithmetic.Conv(f"{name}/out", 1, width, channels, has_bias=True)

  def __call__(self, ops: arithmetic.Floats, y: tf.Tensor) -> tf.Tensor:
    trunk, rest = tf.split(y, [self.hidden.inputs, y.shape[-1] - self.hidden.inputs], -1)
    small = tf.nn.softsign(trunk * (1 / _STRETCH_RANGE)) * _STRETCH_RANGE
    change = tf.nn.softsign(ops.conv(self.out, ops.conv(self.hidden, tf.abs(small))))
    trunk += small * ops.widen(change)
    return tf.concat([trunk, rest], -1) if rest.shape[-1] else trunk


class Filter:
  """Cleans the synthesis's pixels, in squares of two by two that straddle its blocks' edges.

  The first kernel sums to zero over each colour, so it does not see the local mean.
  """

  reach = 8

  def __init__(self, width: int):
    conv = arithmetic.Conv
    self.first = conv("filter/first", 3, 12, width, shrinks=True, is_precise=True)
    self.second = conv("filter/second", 3, width, width)
    self.gate = conv("filter/gate", 1, width, width)
    self.out = conv("filter/out", 3, width, 12)

  def __call__(self, ops: arithmetic.Floats, x: tf.Tensor, mask: tf.Tensor | None) -> tf.Tensor:
    gain = ops.row("filter/gain")
    if mask is not None:
      mask = -tf.nn.max_pool2d(-_without_rim(mask), 2 * _RIM, 2, "VALID")
    hidden = ops.conv(self.first, tf.nn.space_to_depth(_without_rim(x), 2) * gain)
    hidden = masking.apply(tf.nn.softsign(tf.cast(hidden, ops.dtype)), mask)
    hidden = masking.apply(tf.nn.softsign(ops.conv(self.second, hidden)), mask)
    hidden += hidden * ops.conv(self.gate, tf.abs(hidden))
    change = masking.apply(ops.widen(ops.conv(self.out, hidden)) * (1 / gain), mask)
    return x + tf.pad(tf.nn.depth_to_space(change, 2), [[0, 0], *[[_RIM, _RIM]] * 2, [0, 0]])


def _without_rim(x: tf.Tensor) -> tf.Tensor:
  _, rows, columns, _ = tf.unstack(tf.shape(x))
  # The gradient of `slice` is far quicker than that of an index.
  return tf.slice(x, [0, 1, 1, 0], [-1, rows - 2, columns - 2, x.shape[-1]])
