"""SOAP (Vyas et al., 2024, arXiv 2409.11321) for convolution kernels."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from tfc_inference.tf_runtime import keras, tf

_MOMENTUM_DECAY = .9
_VARIANCE_DECAY = .99
# New bases are dear. They come this often at first, and less often as they settle.
_FIRST_PERIOD, _LATER_PERIOD, _SETTLED = 20, 80, 400
_EPSILON = 1e-10
# GDN's matrices, the hyperprior and the steps have much further to go than the
# small numbers in a kernel.
_TABLE_RATE_FACTOR = 4


@dataclasses.dataclass(frozen=True)
class _Slots:
  """Adam's moments in the rotated space, and a rotation for each axis."""

  momentum: tf.Variable
  variance: tf.Variable
  covariances: Sequence[tf.Variable]
  bases: Sequence[tf.Variable]


class Soap(keras.optimizers.Optimizer):
  """Adam in the eigenbases of a kernel's three axes: space, in and out.

  Kernels shrink by `kernel_decay` times the learning rate. Other variables get plain Adam.
  """

  def __init__(self, learning_rate: Any, kernel_decay: float = 0., **kwargs: Any):
    super().__init__(name="Soap", jit_compile=False, **kwargs)
    self._kernel_decay = kernel_decay
    self._learning_rate = self._build_learning_rate(learning_rate)

  def build(self, var_list: Sequence[tf.Variable]) -> None:
    super().build(var_list)
    if getattr(self, "_built", False):
      return
    self._built = True
    self._slots = [self._new_slots(variable) for variable in var_list]

  def _new_slots(self, variable: tf.Variable) -> _Slots:
    shape = variable.shape
    axes = [shape[0] * shape[1], *shape[2:]] if shape.rank == 4 else []
    axes = [length for length in axes if length > 1]
    return _Slots(
        self.add_variable_from_reference(variable, "momentum"),
        self.add_variable_from_reference(variable, "variance"),
        [self.add_variable_from_reference(variable, "covariance", (n, n))
         for n in axes],
        [self.add_variable_from_reference(
            variable, "basis", initial_value=tf.eye(n)) for n in axes])

  def update_step(self, gradient: tf.Tensor, variable: tf.Variable) -> None:
    slots = self._slots[self._index_dict[self._var_key(variable)]]
    bases = [tf.convert_to_tensor(basis) for basis in slots.bases]
    rotated = gradient
    for basis, covariance in zip(bases, slots.covariances, strict=True):
      rows = tf.reshape(rotated, [basis.shape[0], -1])
      # Rotating the other axes does not change this axis's covariance.
      covariance.assign(_VARIANCE_DECAY * covariance
                        + tf.matmul(rows, rows, transpose_b=True))
      rotated = tf.matmul(rows, basis, transpose_a=True)
    rotated = tf.reshape(rotated, variable.shape)

    momentum = slots.momentum + (1 - _MOMENTUM_DECAY) * (
        rotated - slots.momentum)
    variance = slots.variance + (1 - _VARIANCE_DECAY) * (
        tf.square(rotated) - slots.variance)
    count = tf.cast(self.iterations + 1, tf.float32)
    rate = (self.learning_rate * tf.sqrt(1 - _VARIANCE_DECAY ** count)
            / (1 - _MOMENTUM_DECAY ** count))
    if variable.shape.rank in (2, 3):
      rate *= _TABLE_RATE_FACTOR
    direction = momentum / (tf.sqrt(variance) + _EPSILON)
    change = rate * _along_axes(direction, bases, transpose=True)
    if bases and self._kernel_decay:
      change += (self.learning_rate * self._kernel_decay) * variable
    variable.assign_sub(change)
    slots.momentum.assign(momentum)
    slots.variance.assign(variance)
    if bases:
      period = tf.where(self.iterations < _SETTLED, _FIRST_PERIOD, _LATER_PERIOD)
      tf.cond(tf.equal(self.iterations % tf.cast(period, tf.int64), 0),
              lambda: _refresh(slots), lambda: None)


def _refresh(slots: _Slots) -> None:
  """Finds new eigenbases and carries the moments over to them."""
  changes = []
  for basis, covariance in zip(slots.bases, slots.covariances, strict=True):
    _, vectors = tf.linalg.eigh(tf.cast(covariance, tf.float64))
    vectors = tf.cast(vectors, tf.float32)
    changes.append(tf.matmul(basis, vectors, transpose_a=True))
    basis.assign(vectors)
  slots.momentum.assign(_along_axes(slots.momentum, changes))
  slots.variance.assign(
      _along_axes(slots.variance, [tf.square(change) for change in changes]))


def _along_axes(values: tf.Tensor, matrices: Sequence[tf.Tensor],
                transpose: bool = False) -> tf.Tensor:
  """Multiplies each axis by its matrix; each product moves one axis last."""
  shape = values.shape
  for matrix in matrices:
    values = tf.matmul(tf.reshape(values, [matrix.shape[0], -1]), matrix,
                       transpose_a=True, transpose_b=transpose)
  return tf.reshape(values, shape)


class WarmUpAndDecay(keras.optimizers.schedules.LearningRateSchedule):
  """Rises for `warm_up` steps, holds, and falls to zero over the last 80%.

  With a `final` rate it falls to that over the whole run, so that stages can share one line.
  """

  def __init__(self, peak: float, total_steps: int, warm_up: float, final: float | None = None):
    self.final = final
    self.peak = peak
    self.total_steps = total_steps
    self.warm_up = warm_up

  def __call__(self, step: tf.Tensor) -> tf.Tensor:
    step = tf.cast(step, tf.float32)
    rise = (step + 1) / self.warm_up
    left = tf.maximum(1 - step / self.total_steps, 0.)
    if self.final is not None:
      return tf.minimum(rise, 1.) * (self.final + left * (self.peak - self.final))
    fall = left / .8
    return self.peak * tf.clip_by_value(tf.minimum(rise, fall), 0., 1.)

  def get_config(self) -> dict[str, float | None]:
    return dict(vars(self))
