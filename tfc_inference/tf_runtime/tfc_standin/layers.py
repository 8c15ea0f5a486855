"""Holders of weights, which start and are parameterized as those of TFC's layers.

They cannot be called: `layers/stacks.py` runs the convolutions on either stack.
"""

import math
from collections.abc import Sequence
from typing import Any

from tfc_inference.tf_runtime import tf
from tfc_inference.tf_runtime.tfc_standin import surrogates

# Keeps the gradient of a GDN parameter alive at zero.
_PEDESTAL = 2. ** -36
_LEAST_BETA = 1e-6
# Of a standard normal value that is cut off at two.
_TRUNCATED_DEVIATION = .87962566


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
    return tf.square(surrogates.lower_bound(self.variable, self._least_root)) - _PEDESTAL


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
