"""TFC's differentiable parts: rounding and bounds, layers, and densities.

The layers only hold weights, which start and are parameterized as TFC's do. They cannot be called,
since the models run the convolutions themselves. The densities are those of Ballé et al. (2018),
arXiv 1802.01436, appendix 6.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tfc_inference.tf_runtime import tf

__all__ = ["GDN", "DeepFactorized", "GDNParameter", "NoisyDeepFactorized", "NoisyNormal",
           "RDFTParameter", "SignalConv2D", "lower_bound", "round_st", "soft_round", "upper_bound"]

_Gradient = Callable[[tf.Tensor], tf.Tensor]
# Below this, soft rounding is the identity to within float32's precision.
_LEAST_ALPHA = 1e-3
# Keeps the gradient of a GDN parameter alive at zero.
_PEDESTAL = 2. ** -36
_LEAST_BETA = 1e-6
# Of a standard normal value that is cut off at two.
_TRUNCATED_DEVIATION = .87962566
_WIDTHS = (1, 3, 3, 1)


def round_st(x: tf.Tensor) -> tf.Tensor:
  """Rounds, with the gradient of the identity."""
  return tf.custom_gradient(lambda x: (tf.round(x), lambda slope: slope))(tf.convert_to_tensor(x))


def soft_round(x: tf.Tensor, alpha: tf.Tensor | float) -> tf.Tensor:
  """From the identity to rounding as `alpha` grows (Agustsson and Theis, 2020)."""
  alpha = tf.maximum(tf.cast(alpha, x.dtype), _LEAST_ALPHA)
  middle = tf.floor(x) + .5
  return middle + tf.tanh(alpha * (x - middle)) / (2 * tf.tanh(alpha / 2))


def lower_bound(x: tf.Tensor, bound: float) -> tf.Tensor:
  """The maximum. Below the bound, only gradients that would raise `x` get through."""
  @tf.custom_gradient
  def bounded(x: tf.Tensor) -> tuple[tf.Tensor, _Gradient]:
    return (tf.maximum(x, bound),
            lambda slope: slope * tf.cast((x >= bound) | (slope < 0), slope.dtype))
  return bounded(tf.convert_to_tensor(x))


def upper_bound(x: tf.Tensor, bound: float) -> tf.Tensor:
  """The minimum. Above the bound, only gradients that would lower `x` get through."""
  return -lower_bound(-tf.convert_to_tensor(x), -bound)


class _Parameter(tf.Module):
  """A tensor that is computed from variables."""

  def __call__(self) -> tf.Tensor:
    raise NotImplementedError

  def __tf_tensor__(self, dtype: tf.DType | None = None, name: str | None = None) -> tf.Tensor:
    return tf.convert_to_tensor(self(), dtype, name=name)

  def get_weights(self) -> list[tf.Tensor]:
    return [tf.convert_to_tensor(variable) for variable in self.variables]

  def set_weights(self, values: Sequence[tf.Tensor]) -> None:
    for variable, value in zip(self.variables, values, strict=True):
      variable.assign(value)


class RDFTParameter(_Parameter):
  """A `[rows, columns, inputs, outputs]` kernel, kept as its orthonormal spectrum."""

  def __init__(self, initial_value: tf.Tensor):
    super().__init__()
    self._support = initial_value.shape[:2].as_list()
    self._norm = math.sqrt(math.prod(self._support))
    spectrum = tf.signal.rfft2d(tf.transpose(initial_value, [2, 3, 0, 1])) / self._norm
    self.real = tf.Variable(tf.math.real(spectrum), name="kernel_real")
    self.imag = tf.Variable(tf.math.imag(spectrum), name="kernel_imag")

  def __call__(self) -> tf.Tensor:
    kernel = tf.signal.irfft2d(tf.complex(self.real, self.imag) * self._norm, self._support)
    return tf.transpose(kernel, [2, 3, 0, 1])


class GDNParameter(_Parameter):
  """A value of at least `minimum`, kept as its root, so that small values move slowly."""

  def __init__(self, initial_value: tf.Tensor, minimum: float = 0.):
    super().__init__()
    self._least_root = math.sqrt(minimum + _PEDESTAL)
    self.variable = tf.Variable(tf.sqrt(tf.maximum(initial_value, 0.) + _PEDESTAL), name="root")

  def __call__(self) -> tf.Tensor:
    return tf.square(lower_bound(self.variable, self._least_root)) - _PEDESTAL


class GDN(tf.Module):
  """The weights of generalized divisive normalization, or of its inverse."""

  def __init__(self, inverse: bool):
    super().__init__()
    self.inverse = inverse

  def build(self, input_shape: Sequence[Any]) -> None:
    self.beta_parameter = GDNParameter(tf.ones(input_shape[-1:]), _LEAST_BETA)
    self.gamma_parameter = GDNParameter(.1 * tf.eye(input_shape[-1]))


class SignalConv2D(tf.Module):
  """A convolution's kernel, its bias, and its activation."""

  def __init__(self, filters: int, kernel_support: tuple[int, int], name: str, use_bias: bool,
               kernel_parameter: str, activation: object, **geometry: object):
    del geometry  # Strides, padding and direction do not change the weights.
    super().__init__(name=name)
    self.filters = filters
    self.use_bias = use_bias
    self.activation = activation
    self._support = kernel_support
    self._is_spectral = kernel_parameter == "rdft"

  def build(self, input_shape: Sequence[Any]) -> None:
    shape = [*self._support, input_shape[-1], self.filters]
    deviation = 1 / math.sqrt(math.prod(shape[:-1]))
    kernel = tf.random.truncated_normal(shape, stddev=deviation / _TRUNCATED_DEVIATION)
    self.kernel_parameter = (RDFTParameter(kernel) if self._is_spectral
                             else tf.Variable(kernel, name="kernel"))
    if self.use_bias:
      self.bias_parameter = tf.Variable(tf.zeros([self.filters]), name="bias")
    # A module lists its variables by their attributes' names. This puts the kernel before the
    # bias, as TFC does, so that a backup from either stack resumes on the other.
    self._listed_first = None if self._is_spectral else self.kernel_parameter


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
