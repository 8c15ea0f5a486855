"""The scale hyperprior of Ballé et al. (2018), as a Keras model."""

import math
from typing import Any

import numpy as np

from tfc_inference.models import base_codec, base_trainable, rates, weights
from tfc_inference.models.hyperprior import codec, freezing, stacks, transforms
from tfc_inference.networks import fixed_point
from tfc_inference.search import interface
from tfc_inference.tf_runtime import tf, tfc


class BMSHJ2018Model(base_trainable.TrainableModel):
  """The architecture and constructor of TFC's `models/bmshj2018.py`.

  Call `compile(optimizer=...)`, `fit` on batches of RGB patches in 0..255, and
  `save`. After `fit`, `decompress(*compress(image))` works as in the original.

  Args:
    lmbda: The weight of the mean squared error against bits per pixel.
    num_filters: Channels of every layer.
    num_scales: How many Gaussians get a range-coding table.
    scale_min: The smallest of their standard deviations.
    scale_max: The largest.
  """

  kind = "scale"
  posterior_parameters = 1
  codec_class: type[base_codec.Codec] = codec.Codec

  def __init__(self, lmbda: float, num_filters: int, num_scales: int,
               scale_min: float, scale_max: float):
    super().__init__(np.ravel(lmbda).tolist())
    self.num_filters = num_filters
    self.num_scales = num_scales
    self.scale_min = scale_min
    self.scale_max = scale_max
    self._add_layers()

  def _add_layers(self) -> None:
    self._add_transforms(self.num_filters, self.num_filters, "rdft")

  def _add_transforms(self, latents: int, hyper_outputs: int,
                      kernel_parameter: str, prior_scale: float = 10.) -> None:
    filters = self.num_filters
    self.analysis_transform = transforms.Transform(
        "analysis", 3, filters, latents, kernel_parameter)
    self.synthesis_transform = transforms.Transform(
        "synthesis", latents, filters, 3, kernel_parameter)
    self.hyper_analysis_transform = transforms.Transform(
        "hyper_analysis", latents, filters, self.posterior_parameters * filters,
        kernel_parameter)
    self.hyper_synthesis_transform = transforms.Transform(
        "hyper_synthesis", filters, filters, hyper_outputs, "variable")
    self.hyperprior = self._new_hyperprior(batch_shape=(filters,), init_scale=prior_scale)
    self.pixel_offset = tf.Variable(0., trainable=False, name="pixel_offset")
    self.folded = tf.Variable(tf.fill([latents], float(self.kind == "scale")),
                              trainable=False, name="folded")
    self.built = True

  def _new_hyperprior(self, **kwargs: object) -> Any:
    return tfc.NoisyDeepFactorized(**kwargs)

  @property
  def density(self) -> tfc.DeepFactorized:
    """The hyperprior, before any convolution with uniform noise."""
    return self.hyperprior.base

  def code(self, x: tf.Tensor, levels: tf.Tensor,
           seed: tf.Tensor | None) -> tuple[tf.Tensor, tf.Tensor]:
    y = self.analysis_transform(x / 255. - self.pixel_offset)
    y_hat, bits = self._bottleneck(y, levels, seed)
    return bits, (self.synthesis_transform(y_hat) + self.pixel_offset) * 255.

  @property
  def fixed_state(self) -> dict[str, tf.Variable]:
    return {"folded": self.folded}

  def _bottleneck(self, y: tf.Tensor, levels: tf.Tensor,
                  seed: tf.Tensor | None) -> tuple[tf.Tensor, tf.Tensor]:
    """Returns what the synthesis is given, and the bits of each image."""
    del levels  # There is only one.
    z = self.hyper_analysis_transform(stacks.without_signs(y, self.folded))
    z_tilde, y_tilde = rates.perturb([z, y], seed)
    indexes = interface.crop_like(self.hyper_synthesis_transform(z_tilde), y)
    spacing = self.coding_config.log_scale_spacing
    log_scale = math.log(self.scale_min) + indexes * spacing
    hyper_bits = rates.factorized_bits(self.density, z_tilde)
    return y_tilde, self._total_bits(hyper_bits, y_tilde, log_scale)

  def _total_bits(self, hyper_bits: tf.Tensor, residual: tf.Tensor,
                  log_scale: tf.Tensor) -> tf.Tensor:
    log_scale = rates.bound(
        log_scale, math.log(self.scale_min), math.log(self.scale_max))
    bits = rates.gaussian_bits(residual, log_scale)
    return tf.reduce_sum(bits, [1, 2, 3]) + tf.reduce_sum(hyper_bits, [1, 2, 3])

  @property
  def coding_config(self) -> weights.Config:
    return weights.Config(self.kind, tuple(self.lambdas), self.num_scales,
                          self.scale_min, self.scale_max)

  def _freeze(self) -> weights.Weights:
    arrays = {"pixel_offset": np.asarray(self.pixel_offset.numpy()),
              "folded": self.folded.numpy().astype(np.int32)}
    arrays |= freezing.float_arrays("analysis", self.analysis_transform.convs())
    arrays |= freezing.float_arrays("synthesis", self.synthesis_transform.convs())
    arrays |= freezing.exact_arrays("hyper_synthesis", self._mean_scale_convs())
    arrays |= {f"prior/{index}": each.numpy() for index, each in enumerate(self.density.variables)}
    return weights.Weights(self.coding_config, arrays | self._entropy_arrays())

  def _mean_scale_convs(self) -> list[stacks.Conv]:
    return freezing.with_mean_and_log_scale(
        self.hyper_synthesis_transform.convs(), self.coding_config)

  def _level_parameters(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Log-steps of y, log-steps of z and log-scale shifts, a row for each level."""
    zeros = np.zeros([1, self.num_filters])
    return zeros, zeros, zeros

  def _entropy_arrays(self) -> freezing.Arrays:
    log_steps, hyper_log_steps, shifts = self._level_parameters()
    hyper_steps = fixed_point.to_fixed_step(np.exp(hyper_log_steps))
    scales = freezing.scales(self.coding_config)
    return {
        "hyper_steps": hyper_steps,
        **freezing.float_arrays("hyper_analysis",
                                self.hyper_analysis_transform.convs()),
        **freezing.scale_index_arrays(self.coding_config, log_steps, shifts),
        **weights.prefixed("y_tables", freezing.gaussian_tables(scales, 0 * scales)),
        **weights.prefixed("z_tables", freezing.factorized_tables(
            self.density, hyper_steps)),
    }
