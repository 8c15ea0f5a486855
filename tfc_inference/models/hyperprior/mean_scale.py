"""The paper's model: the mean-scale hyperprior of Minnen et al. (2018)."""

import math
from collections.abc import Sequence

import numpy as np

from tfc_inference.models import rates
from tfc_inference.models.hyperprior import bmshj2018, stacks
from tfc_inference.search import interface
from tfc_inference.tf_runtime import tf, tfc

# About the best step at lambda 0.01 for an orthonormal transform of pixels in
# 0..1, which is what freshly initialized kernels resemble.
_FIRST_STEP = 1 / 8


class MeanScaleHyperpriorModel(bmshj2018.BMSHJ2018Model):
  """`BMSHJ2018Model` with a hyper-synthesis that predicts mean and log-scale.

  Each lambda is a rate level with its own learned quantization step for every
  channel of y and z. All levels share the transforms.

  Args:
    lmbda: One lambda, or an increasing sequence for a variable-rate model.
    num_filters: Channels of the hidden layers and of z.
    num_scales: How many Gaussians get a range-coding table.
    scale_min: The smallest of their standard deviations.
    scale_max: The largest.
    num_latents: Channels of y. The default is `num_filters`.
    original_init: Start as `bmshj2018.py` does, with kernels in the Fourier
      domain, uncentred pixels and steps of one. This suits Adam at 1e-4.
  """

  kind = "mean_scale"

  def __init__(self, lmbda: float | Sequence[float], num_filters: int,
               num_scales: int, scale_min: float, scale_max: float, *,
               num_latents: int | None = None, original_init: bool = False):
    self._num_latents = num_latents or num_filters
    self._original_init = original_init
    super().__init__(lmbda, num_filters, num_scales, scale_min, scale_max)  # type: ignore[arg-type]

  def _add_layers(self) -> None:
    latents = self._num_latents
    log_ratios = np.log(np.array(self.lambdas))[:, None]
    if self._original_init:
      self._add_transforms(latents, 2 * latents, "rdft")
      log_steps = -.5 * (log_ratios - math.log(self.lmbda))
    else:
      self._add_transforms(latents, 2 * latents, "variable", prior_scale=1.)
      self.pixel_offset.assign(.5)
      log_steps = math.log(_FIRST_STEP) - .5 * (log_ratios - math.log(.01))
    self._add_levels(log_steps, latents)

  def _add_levels(self, log_steps: np.ndarray, latents: int) -> None:
    self.log_steps = _per_level(log_steps, latents, "log_steps")
    self.hyper_log_steps = _per_level(log_steps / 2 + log_steps.mean() / 2,
                                      self.num_filters, "hyper_log_steps")
    self.log_scale_shifts = _per_level(0 * log_steps, latents,
                                       "log_scale_shifts")

  def _at_levels(self, levels: tf.Tensor, *tables: tf.Variable) -> list[tf.Tensor]:
    """Each image's row of each table. A product has a dense gradient."""
    choices = tf.one_hot(levels, len(self.lambdas))
    return [tf.matmul(choices, table)[:, None, None] for table in tables]

  def _bottleneck(self, y: tf.Tensor, levels: tf.Tensor,
                  seed: tf.Tensor | None) -> tuple[tf.Tensor, tf.Tensor]:
    log_step, hyper_log_step, shift = self._at_levels(
        levels, self.log_steps, self.hyper_log_steps, self.log_scale_shifts)
    step, hyper_step = tf.exp(log_step), tf.exp(hyper_log_step)
    z = self.hyper_analysis_transform(stacks.without_signs(y, self.folded)) / hyper_step
    # The syntheses see rounded values. Noise would drown the channels that a
    # low rate leaves unused and a high rate needs.
    parameters = self.hyper_synthesis_transform(tfc.round_st(z) * hyper_step)
    mean, log_scale = tf.split(interface.crop_like(parameters, y), 2, -1)
    residual = (y - mean) / step
    z_tilde, residual_tilde = rates.perturb([z, residual], seed)
    hyper_bits = rates.factorized_bits(self.density, z_tilde, hyper_step)
    bits = self._total_bits(hyper_bits, residual_tilde,
                            log_scale + shift - log_step)
    return mean + tfc.round_st(residual) * step, bits

  def _mean_scale_convs(self) -> list[stacks.Conv]:
    return self.hyper_synthesis_transform.convs()

  def _level_parameters(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return (self.log_steps.numpy(), self.hyper_log_steps.numpy(),
            self.log_scale_shifts.numpy())


def _per_level(values: np.ndarray, channels: int, name: str) -> tf.Variable:
  return tf.Variable(np.tile(values, (1, channels)), dtype=tf.float32, name=name)
