"""A trained bits-back model, ready to code."""

import functools
import math

from tfc_inference.models import rates
from tfc_inference.models.bits_back import algorithm_1
from tfc_inference.models.bits_back import bbvi as bbvi_lib
from tfc_inference.models.hyperprior import codec as hyperprior_codec
from tfc_inference.networks import range_coding
from tfc_inference.search import interface, rounding
from tfc_inference.tf_runtime import tf, tfc


def bounded_log_deviation(log_ratio: tf.Tensor) -> tf.Tensor:
  """The log-deviation of q(z) in steps, clipped to the range that has tables."""
  return rates.bound(
      log_ratio + math.log(bbvi_lib.USUAL_DEVIATION),
      math.log(bbvi_lib.DEVIATIONS[0]), math.log(bbvi_lib.DEVIATIONS[-1]))


def sample_posterior(mean: tf.Tensor, log_ratio: tf.Tensor, noise: tf.Tensor,
                     prior: tfc.DeepFactorized,
                     step: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
  """Draws z in units of `step`, with its rate: the prior's bits less those got back.

  Args:
    mean: Of q(z), in steps.
    log_ratio: The log of its deviation over the usual one.
    noise: Standard normal.
    prior: The density of `z * step`.
    step: For each channel.

  Returns:
    z, and its net bits.
  """
  log_deviation = bounded_log_deviation(log_ratio)
  z = mean + tf.exp(log_deviation) * noise
  entropy = log_deviation + .5 * math.log(2 * math.pi * math.e)
  return z, -(prior.log_prob(z * step) + tf.math.log(step) + entropy) / math.log(2)


class Codec(hyperprior_codec.HyperpriorCodec):
  """The latents are y, and the mean and log-deviation of q(z) side by side."""

  symbols_per_step = bbvi_lib.SYMBOLS_PER_STEP

  @functools.cached_property
  def bbvi(self) -> bbvi_lib.Bbvi:
    return bbvi_lib.Bbvi(self.decoder)

  def side_info_coder(self) -> algorithm_1.Coder:
    return algorithm_1.Coder(self)

  def analyze(self, images: tf.Tensor, rate_index: tf.Tensor) -> interface.Latents:
    y = self._analyze_y(images) / self.decoder.steps(rate_index)
    return y, self.amortized_posterior(tf.round(y), rate_index)

  def amortized_posterior(self, symbols: tf.Tensor, rate_index: tf.Tensor) -> tf.Tensor:
    """The hyper-analysis's q(z) for rounded y: means in steps, then log-deviation ratios."""
    mean, log_variance = tf.split(self._hyper_analyze(symbols * self.decoder.steps(rate_index)), 2,
                                  -1)
    gain = self.real_row("mean_gains", rate_index)
    return tf.concat(
        [mean * gain / bbvi_lib.SYMBOLS_PER_STEP, log_variance / 2], -1)

  def predict(self, latents: interface.Latents, quantize: rounding.Quantizer, rate_index: tf.Tensor,
              masks: interface.Masks) -> interface.Prediction:
    y, (z_mean, log_ratio) = latents[0], tf.split(latents[1], 2, -1)
    z, hyper_bits = sample_posterior(
        z_mean, log_ratio, quantize.normal(z_mean), self.prior,
        self.real_row("prior_steps", rate_index) * self.symbols_per_step)
    mean, log_scale = self._predict(z * self.symbols_per_step, y, rate_index, masks[1])
    return interface.Prediction(
        tf.zeros([]), lambda symbols: rates.gaussian_bits(symbols - mean, log_scale), hyper_bits)

  def y_symbols(self, y: tf.Tensor) -> tf.Tensor:
    """Rounds y, within a range from which any origin can be reached."""
    return tf.clip_by_value(range_coding.to_symbols(y), -2 ** 14, 2 ** 14)

  def plain_strings(self, latents: interface.Latents,
                    rate_index: tf.Tensor) -> list[tf.Tensor]:
    z_mean, _ = tf.split(latents[1], 2, -1)
    z = range_coding.to_symbols(z_mean * bbvi_lib.SYMBOLS_PER_STEP)
    return self.encode_strings(tf.cast(self.y_symbols(latents[0]), tf.float32), z, rate_index)
