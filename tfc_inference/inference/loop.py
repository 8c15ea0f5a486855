"""The one optimizer loop: Adam on the latents, compiled, many steps a call."""

import abc
from collections.abc import Callable, Sequence
from typing import Any

import tensorflow as tf

from tfc_inference.inference import methods, rounding

Latents = Sequence[tf.Tensor]
# Gets the number of steps done, the latents, and the relaxed cost before the
# last step.
Observer = Callable[[int, Latents, tf.Tensor], None]
STEPS_PER_CALL = 10
_EPSILON = 1e-8


class Objective(abc.ABC):
  """A cost to lower. `inputs` are tensors that stay fixed during a run."""

  # Whether latents are batches of images of any size, with a cost for each.
  is_batched = False

  @abc.abstractmethod
  def cost(self, latents: Latents, quantize: rounding.Quantizer,
           inputs: Any) -> tf.Tensor:
    ...

  def gradient(self, latents: Latents, quantize: rounding.Quantizer,
               inputs: Any) -> tuple[tf.Tensor, Latents]:
    with tf.GradientTape(watch_accessed_variables=False) as tape:
      tape.watch(latents)
      cost = self.cost(latents, quantize, inputs)
    return cost, tape.gradient(cost, latents, unconnected_gradients="zero")


class Loop:
  """Traces `objective` once, for all step counts, seeds and image sizes."""

  def __init__(self, objective: Objective, method: methods.Method,
               jit_compile: bool):
    self._objective = objective
    self._method = method
    self._jit_compile = jit_compile
    self._compiled: dict[str, Callable[..., Any]] = {}

  def run(self, latents: Latents, inputs: Any, steps: int, seed: int,
          observer: Observer | None = None, start: float = 0.) -> Latents:
    """Takes `steps` steps, through the schedules from progress `start` to 1."""
    best = latents = list(latents)
    lowest = self.true_cost(latents, inputs) if self._method.keeps_best else None
    zeros = [tf.zeros_like(latent) for latent in latents]
    state = latents, zeros, zeros
    del zeros
    for first in range(0, steps, STEPS_PER_CALL):
      last = min(first + STEPS_PER_CALL, steps)
      state, relaxed = self._call(
          self._advance, state, inputs, tf.constant(first), tf.constant(last),
          tf.constant(float(steps)), tf.constant(start), tf.constant(seed, tf.int64))
      if lowest is None:
        best = state[0]
      else:
        cost = self.true_cost(state[0], inputs)
        best = [tf.where(_per_image(cost < lowest, new), new, old)
                for new, old in zip(state[0], best, strict=True)]
        lowest = tf.where(cost < lowest, cost, lowest)
      if observer:
        observer(last, state[0], relaxed)
    return best

  def true_cost(self, latents: Latents, inputs: Any) -> tf.Tensor:
    return self._call(self._rounded_cost, list(latents), inputs)

  def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
    if function.__name__ not in self._compiled:
      self._compiled[function.__name__] = tf.function(
          function, tf.nest.map_structure(self._spec, arguments),
          jit_compile=self._jit_compile, autograph=not self._objective.is_batched)
    return self._compiled[function.__name__](*arguments)

  def _spec(self, tensor: tf.Tensor) -> tf.TensorSpec:
    shape = tensor.shape.as_list()
    if self._objective.is_batched and len(shape) > 1:
      shape = [None] * (len(shape) - 1) + shape[-1:]
    return tf.TensorSpec(shape, tensor.dtype)

  def _rounded_cost(self, latents: Latents, inputs: Any) -> tf.Tensor:
    return self._objective.cost(latents, rounding.exact(), inputs)

  def _advance(self, state: Any, inputs: Any, first: tf.Tensor, last: tf.Tensor,
               steps: tf.Tensor, start: tf.Tensor, seed: tf.Tensor) -> Any:
    method = self._method
    beta_1, beta_2 = method.betas(steps)

    def step(index: tf.Tensor, state: Any, _: tf.Tensor) -> Any:
      count = tf.cast(index, tf.float32)
      progress = start + (1 - start) * count / steps
      noise = rounding.Noise(tf.stack([seed, tf.cast(index, tf.int64)]),
                             self._objective.is_batched)
      quantize = rounding.Quantizer(method.rule, method.temperature(progress), noise,
                                    method.side_temperature(progress))
      cost, gradients = self._objective.gradient(state[0], quantize, inputs)
      rate = (method.learning_rate(progress, steps)
              * tf.sqrt(1 - beta_2 ** (count + 1)) / (1 - beta_1 ** (count + 1)))
      updated = []
      for latent, mean, square, gradient in zip(*state, gradients, strict=True):
        # Half precision can overflow, and one NaN would spread to everything.
        gradient = tf.convert_to_tensor(gradient)
        gradient = tf.where(tf.math.is_finite(gradient), gradient, 0.)
        mean += (1 - beta_1) * (gradient - mean)
        square += (1 - beta_2) * (tf.square(gradient) - square)
        change = rate * mean / (tf.sqrt(square) + _EPSILON)
        updated.append([tf.ensure_shape(value, latent.shape)
                        for value in (latent - change, mean, square)])
      return index + 1, tuple(map(list, zip(*updated, strict=True))), tf.reduce_sum(cost)

    return tf.while_loop(lambda index, *_: index < last, step,
                         (first, state, tf.constant(0.)), parallel_iterations=1)[1:]


def _per_image(values: tf.Tensor, like: tf.Tensor) -> tf.Tensor:
  return tf.reshape(values, values.shape + [1] * (like.shape.rank - values.shape.rank))
