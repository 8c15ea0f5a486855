"""A trained pyramid, ready to code."""

import functools
import math
from collections.abc import Callable, Mapping

import numpy as np

from tfc_inference.models import base_codec, rates, weights
from tfc_inference.models.pyramid import adapter, colour_rotation, decoder, freezing
from tfc_inference.models.pyramid import architecture as architecture_lib
from tfc_inference.networks import arithmetic, backends, range_coding, tiles
from tfc_inference.networks.backends import Array
from tfc_inference.search import interface
from tfc_inference.tf_runtime import devices, tf

# With this, a symbol stays within the coder's reach of any mean.
_LARGEST_SYMBOL = 2 ** 14
# In squared quantization steps: what a detail must exceed to pay for its bits, and what all must
# gain, for each thousand positions, to pay for more than twice the channels in every step.
_COST_OF_A_DETAIL, _LEAST_GAIN = 1.5, 5.
SCALE_MIN, SCALE_MAX, NUM_SCALES = .04, 64., 80
# Past this many nats the coder's escape code takes over, and the price rises slowly.
_ESCAPE_NATS = 14.


class Codec(base_codec.Codec, interface.FixedGrid):
  """There is one latent, y, which is rounded to a fixed grid.

  Where its details are all zero, it may end before them.
  """

  # Both networks see further, but wider margins gain next to nothing for their time.
  rate_receptive_field = margin = interface.STRIDE

  def __init__(self, source: weights.Weights,
               tensors: Mapping[str, tf.Tensor] | None = None):
    super().__init__(source, tensors)
    self.architecture = self.decoder.architecture
    self.adapts = self.has_post_filter = self.architecture.adapts
    self.floats = self.decoder.floats | freezing.context_floats(self.arrays)
    self.all_channels = self.decoder.ends[-1]
    self._trunk = self.architecture.levels[-1].channels

  def _ops(self, rate_index: tf.Tensor, dtype: tf.DType = tf.float32) -> arithmetic.Floats:
    return self.decoder.float_ops(rate_index, dtype, self.floats)

  def latent_coder(self, size: tuple[int, int]) -> interface.LatentCoder:
    return adapter.Adapter(self, size) if self.adapts else super().latent_coder(size)

  def conditioned(self, pixels: tf.Tensor, conditioning: tf.Tensor,
                  mask: tf.Tensor | None) -> tf.Tensor:
    return colour_rotation.rotate(pixels, conditioning, mask)

  def analyze(self, images: Array, rate_index: tf.Tensor) -> interface.Latents:
    analyze = functools.partial(analyze_images, self.architecture, self._ops(rate_index))
    if not tf.executing_eagerly():
      return [analyze(images)]
    # Whole arrays stay in NumPy: TensorFlow never gives memory back.
    y = tiles.apply(lambda tile: analyze(tf.constant(tile)).numpy(), np.asarray(images), 1,
                    interface.STRIDE, self.receptive_field, devices.each)
    return [tf.constant(y[..., :self.channels_in_use(y)])]

  def channels_in_use(self, y: np.ndarray, least_share: float = 0.) -> int:
    """Details take time, and a few small ones are not even worth their bits."""
    gain = sum(np.maximum(np.square(row[..., self._trunk:]) - _COST_OF_A_DETAIL, 0).sum()
               for row in np.moveaxis(y, 1, 0))
    least = _LEAST_GAIN * (1 + y[..., 0].size / 1000)
    if least_share:
      least = max(least, least_share * np.log2(1 + np.square(y[..., :self._trunk])).sum())
    return y.shape[-1] if gain > least else self._trunk

  def _groups(self, y: Array) -> list[Array]:
    count = self.decoder.ends.index(y.shape[-1]) + 1
    return backends.of(y).split(y, self.architecture.context.sizes[:count])

  def rate_function(self, context: tf.Tensor, rate_index: tf.Tensor, mask: tf.Tensor | None,
                    dtype: tf.DType = tf.float32,
                    magnitudes: tf.Tensor | None = None) -> Callable[[tf.Tensor], tf.Tensor]:
    groups = [self._groups(arithmetic.masked(x, mask)) for x in (context, magnitudes)
              if x is not None]
    means, log_scales = zip(*self.architecture.context.predict(
        self._ops(rate_index, dtype), *groups), strict=True)
    mean = tf.concat([tf.zeros_like(like) if own is None else own
                      for own, like in zip(means, log_scales, strict=True)], -1)
    bits = logistic_rate(tf.concat(log_scales, -1))
    return lambda values: bits(values - mean)

  def step_sizes(self, rate_index: tf.Tensor) -> tf.Tensor:
    return 255 * self._ops(rate_index).row("steps")

  def synthesis(self, dtype: tf.DType = tf.float32) -> interface.Synthesis:
    return lambda y, rate_index, *rest: self.architecture.synthesize(
        self._ops(rate_index, dtype), y, *rest)

  def symbols(self, latents: interface.Latents) -> Array:
    """Returns y as int32. Outside a graph it is NumPy's, and has no details that are all zero."""
    y = tf.clip_by_value(range_coding.to_symbols(latents[0]), -_LARGEST_SYMBOL, _LARGEST_SYMBOL)
    if not tf.executing_eagerly():
      return y
    y = y.numpy()
    return np.ascontiguousarray(y if y[..., self._trunk:].any() else y[..., :self._trunk])

  def preview(self, latents: interface.Latents, rate_index: tf.Tensor,
              size: tuple[int, int]) -> np.ndarray:
    with self.receiver.coding(size):
      return self.receiver.pixels(self.symbols(latents), size, int(rate_index))

  def plain_strings(self, values: interface.Latents, rate_index: tf.Tensor) -> list[tf.Tensor]:
    y = self.symbols(values)
    if not tf.executing_eagerly():
      return self._strings(self.decoder.coder(rate_index), y)
    # NumPy is several times as quick as TensorFlow at so many small steps.
    with self.receiver.backend.coding(y[..., 0].size * interface.STRIDE ** 2):
      return self._strings(self.receiver.coder(int(rate_index)), y)

  def _strings(self, coder: decoder.SymbolCoder, y: Array) -> list[tf.Tensor]:
    groups = self._groups(y)
    return [tf.constant(bytes([len(groups)])),
            self.decoder.y_tables.encode_parts(coder.parts(groups))]


def analyze_images(architecture: architecture_lib.Architecture, ops: arithmetic.Floats,
                   images: tf.Tensor) -> tf.Tensor:
  """The latents in quantization steps, for pixels in 0..255."""
  x = tf.cast(interface.extend(images, interface.STRIDE, architecture_lib.LEAST_SIDE), tf.float32)
  y = architecture.transforms.analyze(ops, (x - 127.5) * (1 / (255. * ops.row("unit"))))
  y *= ops.row("unit") / ops.row("steps")
  # Small values are not worth their bits. Without this way to drop them, training
  # would drop the rare large values of a quiet channel with them.
  squares = tf.square(y)
  y *= squares / (squares + tf.square(ops.row("analysis/dead_zones")))
  return architecture.step_modulations["analysis"](ops, y) if architecture.step_modulations else y


def logistic_rate(log_scale: tf.Tensor) -> Callable[[tf.Tensor], tf.Tensor]:
  """A function for the bits of the bin of width one around a residual, under a logistic."""
  slope = tf.exp(-rates.bound(log_scale, math.log(SCALE_MIN), math.log(SCALE_MAX)))
  width = tf.exp(-slope)
  share = 1. / (1. - width)

  def bits(residual: tf.Tensor) -> tf.Tensor:
    beyond = (tf.abs(residual) - .5) * slope
    inside = tf.minimum(beyond, _ESCAPE_NATS)
    edge = tf.exp(-inside)
    # The mass is sigmoid(-beyond) - sigmoid(-beyond - slope).
    inverse_mass = (1. + 1. / edge) * (1. + edge * width) * share
    return tf.math.log(inverse_mass * (1. + beyond - inside)) * (1 / math.log(2.))

  return bits
