"""A trained pyramid, ready to code."""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import tensorflow as tf

from tfc_inference.decoding import pyramid_symbols
from tfc_inference.families import portable
from tfc_inference.families.pyramid import freezing, latents
from tfc_inference.inference import family
from tfc_inference.networks import arithmetic, gaussians, masking, tiles
from tfc_inference.networks.pyramid import architecture
from tfc_inference.storage import weights
from tfc_inference.tf_runtime import container, range_coding

# With this, a symbol stays within the coder's reach of any mean.
_LARGEST_SYMBOL = 2 ** 14
# In squared quantization steps.
_PRICE_OF_A_DETAIL, _LEAST_GAIN = 1.5, 5.


class Codec(portable.PortableModel, family.FixedGrid):
  """There is one latent, y, which is rounded to a fixed grid.

  Its channels are the trunk's and then the details. Where the details are all zero, y and
  the file may end before them: a file's first string is the number of groups that it holds.
  """

  string_counts = {container.Kind.PLAIN: 2, container.Kind.LOSSLESS: 1}  # noqa: RUF012

  def __init__(self, source: weights.Weights,
               tensors: Mapping[str, tf.Tensor] | None = None):
    super().__init__(source, tensors)
    self.architecture = architecture.Architecture.from_dict(source.config.architecture or {})
    self.floats = freezing.floats(self.arrays)
    self.rate_reach = self.architecture.context.reach * family.STRIDE
    self.pixel_reach = tiles.round_up(self.architecture.pixel_reach, family.STRIDE)
    self._ends = list(itertools.accumulate(self.architecture.context.sizes))
    self.all_channels = self._ends[-1]
    self._trunk = self.architecture.levels[-1].channels
    self._kept_coder = functools.lru_cache(2)(lambda setting: self._new_coder(tf.constant(setting)))

  def _ops(self, setting: tf.Tensor, dtype: tf.DType = tf.float32) -> arithmetic.Floats:
    """For one setting, or for one for each image."""
    level = tf.cast(setting, tf.float32) / portable.POSITIONS
    if level.shape.rank:
      level = level[:, None, None, None]
    shares = tf.nn.relu(1 - tf.abs(level - tf.range(len(self.lambdas), dtype=tf.float32)))
    return arithmetic.Floats(
        self.floats, lambda table: tf.reduce_sum(shares[..., None] * table, -2), dtype)

  def analyze(self, images: tf.Tensor, setting: tf.Tensor) -> family.Latents:
    analyze = functools.partial(latents.analyze, self.architecture, self._ops(setting))
    y = tiles.apply(analyze, images, 1, family.STRIDE, self.pixel_reach)
    return [y[..., :self.channels_in_use(np.asarray(y))] if tf.executing_eagerly() else y]

  def channels_in_use(self, y: np.ndarray) -> int:
    """Details take time, and a few small ones are not even worth their bits."""
    gain = sum(np.maximum(np.square(row[..., self._trunk:]) - _PRICE_OF_A_DETAIL, 0).sum()
               for row in np.moveaxis(y, 1, 0))
    return y.shape[-1] if gain > _LEAST_GAIN * (1 + y[..., 0].size / 1000) else self._trunk

  def _groups(self, y: tf.Tensor) -> list[tf.Tensor]:
    return tf.split(y, self.architecture.context.sizes[:self._ends.index(y.shape[-1]) + 1], -1)

  def price(self, context: tf.Tensor, setting: tf.Tensor, mask: tf.Tensor | None,
            dtype: tf.DType = tf.float32,
            magnitudes: tf.Tensor | None = None) -> Callable[[tf.Tensor], tf.Tensor]:
    groups = [self._groups(masking.apply(x, mask)) for x in (context, magnitudes) if x is not None]
    means, log_scales = zip(*self.architecture.context.predict(
        self._ops(setting, dtype), *groups), strict=True)
    mean = tf.concat([tf.zeros_like(like) if own is None else own
                      for own, like in zip(means, log_scales, strict=True)], -1)
    bits = latents.pricing(tf.concat(log_scales, -1))
    return lambda values: bits(values - mean)

  def step_sizes(self, setting: tf.Tensor) -> tf.Tensor:
    return 255 * self._ops(setting).row("steps")

  def synthesis(self, dtype: tf.DType = tf.float32) -> family.Synthesis:
    return lambda y, setting, mask: latents.synthesize(
        self.architecture, self._ops(setting, dtype), y, mask)

  def _coder(self, setting: tf.Tensor) -> pyramid_symbols.Coder:
    """Making its integer weights takes longer than coding a small image, so some are kept."""
    return self._kept_coder(int(setting)) if tf.executing_eagerly() else self._new_coder(setting)

  def _new_coder(self, setting: tf.Tensor) -> pyramid_symbols.Coder:
    ops = arithmetic.Integers(self.arrays, functools.cache(
        lambda name: self.between_levels(name, setting)))
    tables = range_coding.Tables(**weights.group(self.arrays, "y_tables"))
    return pyramid_symbols.Coder(self.architecture.context, ops, tables, self._locate)

  def _locate(self, log_scale: tf.Tensor,
              mean: tf.Tensor | None = None) -> tuple[tf.Tensor, tf.Tensor]:
    indexes = self.nearest_scale(log_scale + tf.cast(self.arrays["index_offset"], tf.float64))
    tables = gaussians.Family(self.arrays["y_counts"])
    if mean is None:
      return tf.zeros_like(indexes), tables.centred(indexes)
    return tables.locate(mean, indexes)

  def plain_strings(self, values: family.Latents, setting: tf.Tensor) -> list[tf.Tensor]:
    y = tf.clip_by_value(range_coding.to_symbols(values[0]), -_LARGEST_SYMBOL, _LARGEST_SYMBOL)
    if tf.executing_eagerly() and not np.any(np.asarray(y)[..., self._trunk:]):
      y = y[..., :self._trunk]
    groups = self._groups(y)
    return [tf.constant(bytes([len(groups)])), self._coder(setting).encode(groups)]

  def decode_symbols(self, strings: Sequence[tf.Tensor], size: tf.Tensor,
                     setting: tf.Tensor) -> tf.Tensor:
    """In a graph y has all its channels, and otherwise those that the file holds."""
    rows, columns = tf.unstack(-(-tf.maximum(size, latents.LEAST_SIDE) // family.STRIDE), 2)
    fewest, most = self._ends.index(self._trunk) + 1, len(self._ends)

    def decode(count: int) -> tf.Tensor:
      is_right = tf.debugging.Assert(tf.equal(strings[0], bytes([count])), ["The file is damaged."])
      with tf.control_dependencies([is_right]):
        y = self._coder(setting).decode(tf.identity(strings[1]), rows, columns, count)
      missing = 0 if tf.executing_eagerly() else self._ends[-1] - y.shape[-1]
      return tf.pad(y, [[0, 0]] * 3 + [[0, missing]]) if missing else y

    return tf.cond(tf.equal(strings[0], bytes([most])),
                   lambda: decode(most), lambda: decode(fewest))

  def decode_pixels(self, strings: Sequence[tf.Tensor], size: tf.Tensor,
                    setting: tf.Tensor) -> tf.Tensor:
    y = tf.cast(self.decode_symbols(strings, size, setting), tf.float32)
    return self.pixels(y, setting, size[0], size[1])
