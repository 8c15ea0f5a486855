"""The densities of Ballé et al. (2018), arXiv 1802.01436, appendix 6."""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from tfc_inference.tf_runtime import tf

_WIDTHS = (1, 3, 3, 1)


class DeepFactorized(tf.Module):
  """For each channel, a small rising network from a value to the logit of its CDF.

  Values have their channels last. Saved models depend on the order of `variables`,
  which is that of the attributes' names.
  """

  def __init__(self, batch_shape: Sequence[int], init_scale: float = 10.):
    super().__init__(name="DeepFactorized")
    channels, = batch_shape
    # The untrained network has a slope of 1 / init_scale.
    gain = init_scale ** (-1 / (len(_WIDTHS) - 1))
    layers = list(enumerate(itertools.pairwise(_WIDTHS)))
    self._matrices = [
        tf.Variable(tf.fill([channels, outputs, inputs], math.log(math.expm1(gain / outputs))),
                    name=f"matrix_{index}") for index, (inputs, outputs) in layers]
    self._biases = [
        tf.Variable(functools.partial(tf.random.uniform, [channels, outputs, 1], -.5, .5),
                    name=f"bias_{index}") for index, (_, outputs) in layers]
    self._factors = [tf.Variable(tf.zeros([channels, outputs, 1]), name=f"factor_{index}")
                     for index, (_, outputs) in layers[:-1]]

  def cdf(self, x: tf.Tensor) -> tf.Tensor:
    return tf.sigmoid(self._logits(tf.convert_to_tensor(x, tf.float32)))

  def log_prob(self, x: tf.Tensor) -> tf.Tensor:
    x = tf.convert_to_tensor(x, tf.float32)
    with tf.GradientTape(watch_accessed_variables=False) as tape:
      tape.watch(x)
      logits = self._logits(x)
    return (tf.math.log_sigmoid(logits) + tf.math.log_sigmoid(-logits)
            + tf.math.log(tape.gradient(logits, x)))

  def _logits(self, x: tf.Tensor) -> tf.Tensor:
    channels = self._biases[0].shape[0]
    hidden = tf.transpose(tf.reshape(x, [-1, channels]))[:, None]
    for matrix, bias, factor in itertools.zip_longest(self._matrices, self._biases, self._factors):
      hidden = tf.matmul(tf.nn.softplus(matrix), hidden) + bias
      if factor is not None:
        hidden += tf.tanh(factor) * tf.tanh(hidden)
    return tf.reshape(tf.transpose(tf.squeeze(hidden, 1)), tf.shape(x))


class NoisyDeepFactorized(tf.Module):
  """Holds the `base` density of a value to which uniform noise is added."""

  def __init__(self, batch_shape: Sequence[int], init_scale: float = 10.):
    super().__init__(name="NoisyDeepFactorized")
    self.base = DeepFactorized(batch_shape, init_scale)


class NoisyNormal:
  """A Gaussian value plus uniform noise of width one."""

  def __init__(self, loc: np.ndarray, scale: np.ndarray):
    self._loc = loc
    self._scale = scale

  def prob(self, x: np.ndarray) -> tf.Tensor:
    # Both edges are mirrored into the upper tail, where erfc keeps its precision.
    distance, slope = np.abs(x - self._loc), math.sqrt(.5) / self._scale
    return (tf.math.erfc((distance - .5) * slope) - tf.math.erfc((distance + .5) * slope)) / 2
