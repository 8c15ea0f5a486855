"""The paper's bits-back model, as a Keras model."""

import math

import numpy as np

from tfc_inference import tf_runtime
from tfc_inference.models import rates
from tfc_inference.models.bits_back import bbvi, codec
from tfc_inference.models.hyperprior import freezing, mean_scale, stacks
from tfc_inference.networks import fixed_point
from tfc_inference.search import interface
from tfc_inference.tf_runtime import tf, tfc


class BitsBackModel(mean_scale.MeanScaleHyperpriorModel):
  """A mean-scale hyperprior with a Gaussian q(z), trained on the NELBO.

  The hyper-analysis predicts the mean and log-variance of q(z) from the rounded
  y, which is all that a receiver has. The hyperprior is a plain density, and y
  is rounded to a grid that does not depend on z. The arguments are those of
  `MeanScaleHyperpriorModel`.
  """

  kind = "bits_back"
  posterior_parameters = 2
  codec_class = codec.Codec

  def _add_levels(self, log_steps: np.ndarray, latents: int) -> None:
    super()._add_levels(log_steps, latents)
    # These let a level stop writing a channel of z, and stop reading its noise.
    self.mean_log_gains, self.input_log_gains = (
        tf.Variable(tf.zeros_like(self.hyper_log_steps), name=name)
        for name in ("mean_log_gains", "input_log_gains"))

  def _bottleneck(self, y: tf.Tensor, levels: tf.Tensor,
                  seed: tf.Tensor | None) -> tuple[tf.Tensor, tf.Tensor]:
    log_step, hyper_log_step, shift, mean_log_gain, input_log_gain = self._at_levels(
        levels, self.log_steps, self.hyper_log_steps, self.log_scale_shifts,
        self.mean_log_gains, self.input_log_gains)
    step, hyper_step = tf.exp(log_step), tf.exp(hyper_log_step)
    y_hat = tfc.round_st(y / step) * step
    z_mean, log_variance = tf.split(
        self.hyper_analysis_transform(stacks.without_signs(y_hat, self.folded)), 2, -1)
    z_seed = tf.zeros([2], tf.int64) if seed is None else seed + 1
    z, hyper_bits = _sample_with_kl(
        z_mean * tf.exp(mean_log_gain - hyper_log_step), log_variance / 2,
        tf.random.stateless_normal(tf.shape(z_mean), z_seed), self.hyperprior,
        hyper_step)
    parameters = self.hyper_synthesis_transform(z * hyper_step * tf.exp(input_log_gain))
    mean, log_scale = tf.split(interface.crop_like(parameters, y), 2, -1)
    y_tilde, = rates.perturb([y / step], seed)
    return y_hat, self._total_bits(hyper_bits, y_tilde - mean / step,
                                   log_scale + shift - log_step)

  def _new_hyperprior(self, **kwargs: object) -> tfc.DeepFactorized:
    return tfc.DeepFactorized(**kwargs)

  @property
  def density(self) -> tfc.DeepFactorized:
    return self.hyperprior

  def _entropy_arrays(self) -> freezing.Arrays:
    log_steps, hyper_log_steps, shifts = self._level_parameters()
    symbol_log_steps = hyper_log_steps - math.log(bbvi.SYMBOLS_PER_STEP)
    prior_steps = fixed_point.to_fixed_step(np.exp(symbol_log_steps))
    return {
        "prior_steps": prior_steps,
        "hyper_steps": fixed_point.to_fixed(np.exp(symbol_log_steps + self.input_log_gains)),
        "mean_gains": fixed_point.to_fixed(np.exp(self.mean_log_gains - symbol_log_steps)),
        "inverse_steps": fixed_point.to_fixed_step(np.exp(-log_steps)),
        **freezing.exact_arrays("hyper_analysis", self.hyper_analysis_transform.convs()),
        **freezing.scale_index_arrays(self.coding_config, log_steps, shifts),
        **bbvi.build_tables(freezing.scales(self.coding_config),
                            freezing.factorized_tables(self.density, prior_steps)),
    }


def _sample_with_kl(mean: tf.Tensor, log_ratio: tf.Tensor, noise: tf.Tensor,
                    prior: tfc.DeepFactorized, step: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
  """`codec.sample_posterior` with TFP's Normal. The search has its own, to spare the import."""
  posterior = tf_runtime.tfp.distributions.Normal(
      mean, tf.exp(codec.bounded_log_deviation(log_ratio)))
  # Not `sample`, whose seeds have only 32 of a step's 64 bits.
  z = posterior.mean() + posterior.stddev() * noise
  # Under a learned prior the KL has no closed form, so its cross-entropy is that of this one z.
  kl = -(prior.log_prob(z * step) + tf.math.log(step)) - posterior.entropy()
  return z, kl / math.log(2)
