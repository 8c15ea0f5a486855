"""Differentiable estimates of what the range coder spends on a value."""

import math
from collections.abc import Sequence

from tfc_inference import tf_runtime
from tfc_inference.tf_runtime import tf

_LEAST_MASS = 2. ** -18


def gaussian_bits(residual: tf.Tensor, log_scale: tf.Tensor) -> tf.Tensor:
  """Bits under `tfc.NoisyNormal`, at a fraction of its running time."""
  distance = tf.abs(residual)
  slope = tf.exp(-log_scale) * math.sqrt(.5)
  mass = .5 * (tf.math.erfc((distance - .5) * slope)
               - tf.math.erfc((distance + .5) * slope))
  return _bits(mass, residual)


def factorized_bits(prior: "tf_runtime.tfc.DeepFactorized", symbols: tf.Tensor,
                    step: tf.Tensor | float = 1.) -> tf.Tensor:
  """Bits of the bin of width `step` around `symbols * step`."""
  edges = tf.stack([symbols - .5, symbols + .5]) * step
  lower, upper = tf.unstack(prior.cdf(edges))
  return _bits(upper - lower, symbols)


def bound(x: tf.Tensor, lowest: float, highest: float) -> tf.Tensor:
  """Clips, but lets through the gradients that lead back into the range."""
  return tf_runtime.tfc.upper_bound(tf_runtime.tfc.lower_bound(x, lowest), highest)


def perturb(values: Sequence[tf.Tensor],
            seed: tf.Tensor | None) -> list[tf.Tensor]:
  """Adds uniform noise of width one, or rounds if there is no seed."""
  if seed is None:
    return [tf.round(value) for value in values]
  seeds = tf.unstack(tf.random.split(seed, len(values)))
  return [value + tf.random.stateless_uniform(tf.shape(value), key, -.5, .5)
          for value, key in zip(values, seeds, strict=True)]


def _bits(mass: tf.Tensor, value: tf.Tensor) -> tf.Tensor:
  # The coder's escape code caps the price of an outlier, and so does this.
  escape = _LEAST_MASS / (1. + tf.square(value))
  return tf.math.log(tf.nn.relu(mass) + escape) * (-1. / math.log(2.))
