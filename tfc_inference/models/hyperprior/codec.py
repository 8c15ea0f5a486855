"""A trained hyperprior model, ready to code."""

import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from tfc_inference.models import base_codec, rates, weights
from tfc_inference.models.hyperprior import freezing, stacks
from tfc_inference.networks import fixed_point, range_coding, tiles
from tfc_inference.search import interface, rounding
from tfc_inference.tf_runtime import tf, tfc


class HyperpriorCodec(base_codec.Codec, interface.Hyperprior):
  """What the mean-scale and the bits-back models share."""

  # How many symbols of z its quantization step spans.
  symbols_per_step = 1

  def __init__(self, source: weights.Weights,
               tensors: Mapping[str, tf.Tensor] | None = None):
    super().__init__(source, tensors)
    self._analysis_convs = stacks.stored_convs(self.arrays, "analysis")
    self.pixel_offset = self.arrays["pixel_offset"]
    self._hyper_synthesis = stacks.Stack(stacks.stored_convs(self.arrays, "hyper_synthesis"))
    self._hyper_analysis = stacks.Stack(stacks.stored_convs(self.arrays, "hyper_analysis"))

  @functools.cached_property
  def prior(self) -> tfc.DeepFactorized:
    return freezing.prior(self.prior_values)

  @property
  def prior_values(self) -> list[tf.Tensor]:
    values = weights.group(self.arrays, "prior")
    return [values[str(index)] for index in range(len(values))]

  def transforms(self) -> dict[str, Sequence[stacks.Conv]]:
    """The float32 layers of all four transforms by name, for a warm start."""
    return {name: stacks.stored_convs(self.arrays, name) for name in stacks.LAYOUTS}

  def synthesis(self, dtype: tf.DType = tf.float32) -> interface.Synthesis:
    stack = stacks.Stack(self.decoder.synthesis_convs, dtype)
    return lambda y, rate_index, mask: (stack(y, mask) + self.pixel_offset) * 255.

  def _analyze_y(self, images: tf.Tensor) -> tf.Tensor:
    """The y of `[batch, height, width, 3]` pixels, before it is divided by its step."""
    analysis = stacks.Stack(self._analysis_convs)

    def analyze(x: tf.Tensor) -> tf.Tensor:
      x = tf.cast(interface.extend(x, interface.STRIDE), tf.float32)
      return analysis(x / 255. - self.pixel_offset)

    return tiles.apply(analyze, images, 1, interface.STRIDE, tiles.GRID)

  def synthesis_input(self, y: tf.Tensor, rate_index: tf.Tensor) -> tf.Tensor:
    return y * self.decoder.steps(rate_index)

  def real_row(self, name: str, rate_index: tf.Tensor) -> tf.Tensor:
    """A fixed-point table's row at the nearest rate level, in floats."""
    return fixed_point.real(self.decoder.at_level(name, rate_index))

  def _hyper_analyze(self, y: tf.Tensor) -> tf.Tensor:
    return tiles.apply(self._hyper_analysis, stacks.without_signs(y, self.arrays["folded"]),
                       interface.STRIDE, tiles.GRID, 2 * tiles.GRID)

  def _predict(self, z: tf.Tensor, y: tf.Tensor, rate_index: tf.Tensor,
               mask: tf.Tensor | None) -> tuple[tf.Tensor, tf.Tensor]:
    """The differentiable mean and log-scale of y, in units of its step."""
    parameters = self._hyper_synthesis(
        z * self.real_row("hyper_steps", rate_index), mask)
    mean, log_scale = tf.split(interface.crop_like(parameters, y), 2, -1)
    config = self.weights.config
    log_scale += fixed_point.real(self.decoder.between_levels("index_offsets", rate_index))
    log_scale = rates.bound(log_scale, 0., math.log(config.scale_max / config.scale_min))
    return mean / self.decoder.steps(rate_index), log_scale + math.log(config.scale_min)

  def encode_strings(self, y: tf.Tensor, z: tf.Tensor,
                     rate_index: tf.Tensor) -> list[tf.Tensor]:
    """Codes the int32 symbols `z`, and `y` rounded to the grid that they give."""
    decoder = self.decoder
    if tf.executing_eagerly():
      # As the receiver does it, which is several times as quick.
      with self.receiver.backend.coding(y.shape[1] * y.shape[2] * interface.STRIDE ** 2):
        origin, tables = self.receiver.conditional(np.asarray(z), y.shape[1:3], int(rate_index))
    else:
      origin, tables = decoder.conditional(z, tf.shape(y)[1:3], rate_index)
    return [decoder.z_tables.encode(z, decoder.z_indexes(tf.shape(z)[1:3], rate_index)),
            decoder.y_tables.encode(range_coding.to_symbols(y - origin), tables)]


class Codec(HyperpriorCodec):
  """The latents are y and z, and y is rounded around its predicted mean."""

  def analyze(self, images: tf.Tensor, rate_index: tf.Tensor) -> interface.Latents:
    y = self._analyze_y(images)
    z = self._hyper_analyze(y)
    return (y / self.decoder.steps(rate_index),
            z / self.real_row("hyper_steps", rate_index))

  def predict(self, latents: interface.Latents, quantize: rounding.Quantizer, rate_index: tf.Tensor,
              masks: interface.Masks) -> interface.Prediction:
    z = quantize.hyper(latents[1])
    mean, log_scale = self._predict(z, latents[0], rate_index, masks[1])
    return interface.Prediction(
        mean, lambda symbols: rates.gaussian_bits(symbols, log_scale), rates.factorized_bits(
            self.prior, z, self.real_row("hyper_steps", rate_index)))

  def plain_strings(self, latents: interface.Latents,
                    rate_index: tf.Tensor) -> list[tf.Tensor]:
    y, z = latents
    return self.encode_strings(y, range_coding.to_symbols(z), rate_index)
