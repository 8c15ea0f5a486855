"""Rounding and clipping, with gradients that an optimizer can follow."""

from collections.abc import Callable

from tfc_inference.tf_runtime import tf

_Gradient = Callable[[tf.Tensor], tf.Tensor]
# Below this, soft rounding is the identity to within float32's precision.
_LEAST_ALPHA = 1e-3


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
