"""The scale hyperprior of Ballé et al. (2018), as a Keras model."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf
import tensorflow_compression as tfc
import tensorflow_probability as tfp

from tfc_inference.families import freezing
from tfc_inference.inference import family
from tfc_inference.layers import rates, stacks, transforms
from tfc_inference.storage import saved_model, weights

Losses = tuple[tf.Tensor, tf.Tensor, tf.Tensor]


class BMSHJ2018Model(tf.keras.Model):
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
  _frozen: list[saved_model.Codec]

  def __init__(self, lmbda: float, num_filters: int, num_scales: int,
               scale_min: float, scale_max: float):
    self._set_up([lmbda], num_filters, num_scales, scale_min, scale_max)
    self._add_transforms(num_filters, num_filters, "rdft")

  def _set_up(self, lambdas: Sequence[float], num_filters: int,
              num_scales: int, scale_min: float, scale_max: float) -> None:
    tf.keras.Model.__init__(self, autocast=False)
    self.lambdas = tuple(map(float, lambdas))
    self.lmbda = self.lambdas[len(self.lambdas) // 2]
    self.num_filters = num_filters
    self.num_scales = num_scales
    self.scale_min = scale_min
    self.scale_max = scale_max
    self.noise_seed = int(tf.random.uniform([], 0, 2 ** 30, tf.int32))
    # Hidden from Keras, which would count the codec's arrays as weights.
    object.__setattr__(self, "_frozen", [])
    self._means = [tf.keras.metrics.Mean(name, dtype="float32")
                   for name in ("loss", "bpp", "mse")]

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

  def _new_hyperprior(self, **kwargs: object) -> tfp.distributions.Distribution:
    return tfc.NoisyDeepFactorized(**kwargs)

  @property
  def density(self) -> tfc.DeepFactorized:
    """The hyperprior, before any convolution with uniform noise."""
    return self.hyperprior.base

  def call(self, x: tf.Tensor, training: bool = False) -> Losses:
    """Returns the loss, the estimated bits per pixel and the squared error."""
    seed = tf.random.uniform([2], 0, 2 ** 30, tf.int64) if training else None
    return self._forward(x, seed)[0]

  def reconstruct(self, x: tf.Tensor) -> tf.Tensor:
    """The batch as it would be decoded, as floats in about 0..255."""
    return self._forward(x, None)[1]

  def _forward(self, x: tf.Tensor,
               seed: tf.Tensor | None) -> tuple[Losses, tf.Tensor]:
    """Evaluates a batch: with noise from `seed`, or with rounding if None."""
    x = tf.cast(x, tf.float32)
    batch, height, width, _ = tf.unstack(tf.shape(x))
    if seed is None:
      levels = tf.fill([batch], len(self.lambdas) // 2)
    else:
      level_seed, seed = tf.unstack(tf.random.split(seed))
      levels = _spread_levels(batch, len(self.lambdas), level_seed)
    y = self.analysis_transform(x / 255. - self.pixel_offset)
    y_hat, bits = self._bottleneck(y, levels, seed)
    x_hat = (self.synthesis_transform(y_hat) + self.pixel_offset) * 255.
    x_hat = x_hat[:, :height, :width]
    bpp = bits / tf.cast(height * width, tf.float32)
    mse = tf.reduce_mean(tf.math.squared_difference(x, x_hat), [1, 2, 3])
    lambdas = tf.gather(self.lambdas, levels)
    # Rate grows about as the root of lambda, so a percent saved counts the
    # same at every level.
    loss = (bpp + lambdas * mse) * tf.sqrt(self.lmbda / lambdas)
    means = tf.reduce_mean(loss), tf.reduce_mean(bpp), tf.reduce_mean(mse)
    return means, x_hat

  def _bottleneck(self, y: tf.Tensor, levels: tf.Tensor,
                  seed: tf.Tensor | None) -> tuple[tf.Tensor, tf.Tensor]:
    """Returns what the synthesis is given, and the bits of each image."""
    del levels  # There is only one.
    z = self.hyper_analysis_transform(family.fold(y, self.folded))
    z_tilde, y_tilde = rates.perturb([z, y], seed)
    indexes = family.crop_like(self.hyper_synthesis_transform(z_tilde), y)
    spacing = self.coding_config.log_scale_spacing
    log_scale = math.log(self.scale_min) + indexes * spacing
    side_bits = rates.factorized_bits(self.density, z_tilde)
    return y_tilde, self._total_bits(side_bits, y_tilde, log_scale)

  def _total_bits(self, side_bits: tf.Tensor, residual: tf.Tensor,
                  log_scale: tf.Tensor) -> tf.Tensor:
    log_scale = rates.bound(
        log_scale, math.log(self.scale_min), math.log(self.scale_max))
    bits = rates.gaussian_bits(residual, log_scale)
    return tf.reduce_sum(bits, [1, 2, 3]) + tf.reduce_sum(side_bits, [1, 2, 3])

  def train_step(self, x: tf.Tensor) -> dict[str, tf.Tensor]:
    replicas = tf.distribute.get_replica_context()
    replica = tf.cast(replicas.replica_id_in_sync_group, tf.int64)
    # Noise that depends on the step alone lets a run resume exactly.
    seed = tf.stack([self.optimizer.iterations, self.noise_seed + replica])
    with tf.GradientTape() as tape:
      losses, _ = self._forward(x, seed)
      share = losses[0] / replicas.num_replicas_in_sync
    gradients, variables = zip(
        *self.optimizer.compute_gradients(share, self.trainable_variables, tape), strict=True)
    # A norm that overflows would turn to NaN in clipping, which comes after the
    # optimizer has looked for non-finite gradients.
    squared = tf.square(tf.linalg.global_norm(gradients) * replicas.num_replicas_in_sync)
    overflow = tf.where(tf.math.is_finite(squared), 0., squared)
    self.optimizer.apply_gradients(
        zip([gradients[0] + overflow, *gradients[1:]], variables, strict=True))
    return self._record(losses)

  def test_step(self, x: tf.Tensor) -> dict[str, tf.Tensor]:
    return self._record(self(x, training=False))

  def _record(self, losses: Losses) -> dict[str, tf.Tensor]:
    # A step that the optimizer skips stays out of the means too.
    finite = tf.math.is_finite(losses[0])
    for mean, value in zip(self._means, losses, strict=True):
      mean.update_state(tf.where(finite, value, 0.), tf.cast(finite, tf.float32))
    return {mean.name: mean.result() for mean in self._means}

  def fit(self, *args: Any, **kwargs: Any) -> tf.keras.callbacks.History:
    self._frozen.clear()
    return super().fit(*args, **kwargs)

  def compress(self, x: tf.Tensor) -> tuple[tf.Tensor, ...]:
    """Codes a uint8 `[height, width, 3]` image, without refinement."""
    return self._codec().compress(x)

  def decompress(self, *tensors: tf.Tensor) -> tf.Tensor:
    return self._codec().decompress(*tensors)

  def _codec(self) -> saved_model.Codec:
    if not self._frozen:
      self._frozen.append(saved_model.Codec(self.freeze()))
    return self._frozen[0]

  def save(self, filepath: str, *args: Any, **kwargs: Any) -> None:
    """Writes a SavedModel. A model already at `filepath` is moved aside."""
    del args, kwargs  # There is one format, and it never overwrites.
    saved_model.save(self.freeze(), str(filepath))

  @property
  def coding_config(self) -> weights.Config:
    return weights.Config(self.kind, tuple(self.lambdas), self.num_scales,
                          self.scale_min, self.scale_max)

  def freeze(self) -> weights.Weights:
    """The present weights, with fixed-point layers and range-coding tables."""
    arrays = {"pixel_offset": np.asarray(self.pixel_offset.numpy()),
              "folded": self.folded.numpy().astype(np.int32)}
    arrays |= freezing.float_arrays("analysis", self.analysis_transform.convs())
    arrays |= freezing.float_arrays("synthesis", self.synthesis_transform.convs())
    arrays |= freezing.exact_arrays("hyper_synthesis", self._mean_scale_convs())
    arrays |= freezing.prior_arrays(self.density)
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
    hyper_steps = freezing.to_fixed_step(np.exp(hyper_log_steps))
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


def _spread_levels(batch: tf.Tensor, count: int, seed: tf.Tensor) -> tf.Tensor:
  """Random rate levels, evenly spaced so that every batch has low and high."""
  start = tf.random.stateless_uniform([], seed)
  places = start + tf.cast(tf.range(batch), tf.float32) / tf.cast(batch, tf.float32)
  return tf.cast(places * count, tf.int32) % count
