"""A trained hyperprior model, ready to code."""

import abc
import functools
import math
from collections.abc import Mapping, Sequence

import tensorflow as tf

from tfc_inference.families import portable
from tfc_inference.families.hyperprior import freezing, stacked
from tfc_inference.inference import family, rates, rounding
from tfc_inference.networks import fixed_point, tiles
from tfc_inference.networks.hyperprior import stacks
from tfc_inference.storage import weights
from tfc_inference.tf_runtime import container, range_coding
from tfc_inference.tf_runtime.libraries import tfc


class HyperpriorCodec(portable.PortableModel, stacked.StackedModel, family.Hyperprior):
  """What the mean-scale and the bits-back models share."""

  # How many symbols of z its quantization step spans.
  symbols_per_step = 1

  def __init__(self, source: weights.Weights,
               tensors: Mapping[str, tf.Tensor] | None = None):
    super().__init__(source, tensors)
    self.analysis_convs = freezing.convs(self.arrays, "analysis")
    self.synthesis_convs = freezing.convs(self.arrays, "synthesis")
    self.pixel_offset = self.arrays["pixel_offset"]
    self.exact_hyper_synthesis = freezing.network(self.arrays, "hyper_synthesis")
    self._hyper_synthesis = stacks.Stack(
        freezing.convs(self.arrays, "hyper_synthesis"))
    self._hyper_analysis = stacks.Stack(freezing.convs(self.arrays, "hyper_analysis"))
    self._y_tables = range_coding.Tables(**weights.group(self.arrays, "y_tables"))
    self._z_tables = range_coding.Tables(**weights.group(self.arrays, "z_tables"))

  @functools.cached_property
  def prior(self) -> tfc.DeepFactorized:
    return freezing.prior(freezing.prior_values(self.arrays))

  def transforms(self) -> dict[str, Sequence[stacks.Conv]]:
    return super().transforms() | {
        name: freezing.convs(self.arrays, name)
        for name in ("hyper_analysis", "hyper_synthesis")}

  def level(self, setting: tf.Tensor) -> tf.Tensor:
    """The nearest rate level, which chooses the steps and tables of z."""
    return (setting + portable.POSITIONS // 2) // portable.POSITIONS

  def _steps(self, setting: tf.Tensor) -> tf.Tensor:
    return tf.exp(fixed_point.real(self.between_levels("log_steps", setting)))

  def synthesis_input(self, y: tf.Tensor, setting: tf.Tensor) -> tf.Tensor:
    return y * self._steps(setting)

  def at_level(self, name: str, setting: tf.Tensor) -> tf.Tensor:
    return tf.cast(tf.gather(self.arrays[name], self.level(setting)), tf.float64)

  def scale_indexes(self, log_scale: tf.Tensor, setting: tf.Tensor) -> tf.Tensor:
    """Exactly which scale a fixed-point output of the hyper-synthesis means."""
    return self.nearest_scale(log_scale + self.between_levels("index_offsets", setting))

  def _hyper_analyze(self, y: tf.Tensor) -> tf.Tensor:
    return tiles.apply(self._hyper_analysis, stacked.fold(y, self.arrays["folded"]),
                       family.STRIDE, tiles.GRID, 2 * tiles.GRID)

  def _predict(self, z: tf.Tensor, y: tf.Tensor, setting: tf.Tensor,
               mask: tf.Tensor | None) -> tuple[tf.Tensor, tf.Tensor]:
    """The differentiable mean and log-scale of y, in units of its step."""
    parameters = self._hyper_synthesis(
        z * fixed_point.real(self.at_level("hyper_steps", setting)), mask)
    mean, log_scale = tf.split(family.crop_like(parameters, y), 2, -1)
    config = self.weights.config
    log_scale += fixed_point.real(self.between_levels("index_offsets", setting))
    log_scale = rates.bound(log_scale, 0., math.log(config.scale_max / config.scale_min))
    return mean / self._steps(setting), log_scale + math.log(config.scale_min)

  @abc.abstractmethod
  def _locate(self, mean: tf.Tensor, indexes: tf.Tensor,
              setting: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """From the exact mean and scale indexes: y's origin in steps, and tables."""

  def _conditional(self, z: tf.Tensor, y_size: Sequence[tf.Tensor],
                   setting: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """The point that each symbol of y counts from, and the table that codes it."""
    def predict(z: tf.Tensor) -> tf.Tensor:
      inputs = tf.cast(z, tf.float64) * self.at_level("hyper_steps", setting)
      mean, log_scale = tf.split(self.exact_hyper_synthesis(inputs), 2, -1)
      origin, tables = self._locate(
          mean, self.scale_indexes(log_scale, setting), setting)
      return tf.concat([origin, tf.cast(tables, tf.float32)], -1)

    both = tiles.apply(predict, z, tiles.GRID, family.STRIDE, 2 * tiles.GRID)
    origin, tables = tf.split(both[:, :y_size[0], :y_size[1]], 2, -1)
    return origin, tf.cast(tables, tf.int32)

  def _z_indexes(self, size: Sequence[tf.Tensor], setting: tf.Tensor) -> tf.Tensor:
    channels = self.arrays["hyper_steps"].shape[1]
    return tf.broadcast_to(self.level(setting) * channels + tf.range(channels),
                           [1, size[0], size[1], channels])

  def encode_strings(self, y: tf.Tensor, z: tf.Tensor,
                     setting: tf.Tensor) -> list[tf.Tensor]:
    """Codes the int32 symbols `z`, and `y` rounded to the grid that they give."""
    origin, tables = self._conditional(z, tf.shape(y)[1:3], setting)
    return [self._z_tables.encode(z, self._z_indexes(tf.shape(z)[1:3], setting)),
            self._y_tables.encode(range_coding.to_symbols(y - origin), tables)]

  def decode_strings(self, strings: Sequence[tf.Tensor], size: tf.Tensor,
                     setting: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    """The symbols of z and of y, and the origin of the latter."""
    z = self._z_tables.decode(strings[0], self._z_indexes(-(-size // tiles.GRID), setting))
    origin, tables = self._conditional(z, -(-size // family.STRIDE), setting)
    return z, self._y_tables.decode(strings[1], tables), origin

  def decode_pixels(self, strings: Sequence[tf.Tensor], size: tf.Tensor,
                    setting: tf.Tensor) -> tf.Tensor:
    _, symbols, origin = self.decode_strings(strings, size, setting)
    y_hat = self.synthesis_input(tf.cast(symbols, tf.float32) + origin, setting)
    return self.pixels(y_hat, setting, size[0], size[1])


class Codec(HyperpriorCodec):
  """The latents are y and z, and y is rounded around its predicted mean."""

  string_counts = {container.Kind.PLAIN: 2}  # noqa: RUF012

  def analyze(self, images: tf.Tensor, setting: tf.Tensor) -> family.Latents:
    y = self._analyze_y(images, family.STRIDE)
    z = self._hyper_analyze(y)
    return (y / self._steps(setting),
            z / fixed_point.real(self.at_level("hyper_steps", setting)))

  def predict(self, latents: family.Latents, quantize: rounding.Quantizer, setting: tf.Tensor,
              masks: family.Masks) -> family.Prediction:
    z = quantize.side(latents[1])
    mean, log_scale = self._predict(z, latents[0], setting, masks[1])
    return family.Prediction(
        mean, lambda symbols: rates.gaussian_bits(symbols, log_scale), rates.factorized_bits(
            self.prior, z, fixed_point.real(self.at_level("hyper_steps", setting))))

  def _locate(self, mean: tf.Tensor, indexes: tf.Tensor,
              setting: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    return fixed_point.real(mean) / self._steps(setting), indexes

  def plain_strings(self, latents: family.Latents,
                    setting: tf.Tensor) -> list[tf.Tensor]:
    y, z = latents
    return self.encode_strings(y, range_coding.to_symbols(z), setting)
