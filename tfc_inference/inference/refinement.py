"""Refinement of a model's latents, and of anybody's own."""

from collections.abc import Callable, Sequence
from typing import Any

import tensorflow as tf

from tfc_inference import errors, options
from tfc_inference.inference import family, loop, methods, objectives, rounding
from tfc_inference.runtime import startup

Cost = Callable[[list[tf.Tensor], Callable[[tf.Tensor], tf.Tensor]], tf.Tensor]


def loop_for(model: family.Model, recipe: methods.Recipe,
             inputs: objectives.Inputs) -> loop.Loop:
  """The compiled loop for these images, made once for each model."""
  is_tiled = len(inputs.boxes) > 1
  dtype = tf.as_dtype(startup.fast_dtype() if recipe.reduced_precision else "float32")
  key = recipe.method, dtype, is_tiled
  if key not in model.loops:
    objective = (objectives.Tiled if is_tiled else objectives.WholeImage)(model, dtype)
    # XLA is slower than oneDNN on a CPU, and needs tiles to be of one size.
    jit_compile = bool(startup.gpus()) and not is_tiled
    model.loops[key] = loop.Loop(objective, recipe.method, jit_compile)
  return model.loops[key]


class _OwnCost(loop.Objective):

  def __init__(self, cost: Cost):
    self._cost = cost

  def cost(self, latents: loop.Latents, quantize: rounding.Quantizer,
           inputs: Any) -> tf.Tensor:
    return tf.reduce_sum(tf.cast(self._cost(list(latents), quantize), tf.float32))


def refine(cost: Cost, latents: Sequence[Any], *, method: str | None = None,
           steps: int | None = None, seed: int = 0) -> list[tf.Tensor]:
  """Searches for latents whose rounded values have a low cost, in any model.

  Args:
    cost: `cost(latents, quantize)` returns a differentiable scalar, and calls
      `quantize(values)` wherever the codec rounds to integers.
    latents: A list of arrays to start from, in units of the quantization step.
    method: "soft" (the default), "sga", "map", "ste", "noise", "anneal" or
      "none".
    steps: How many steps to take. The default depends on the method.
    seed: For the noise.

  Returns:
    Float32 latents, to be rounded as `cost` rounds them. With real rounding
    their cost is no higher than that of `latents`.
  """
  if method in options.BITS_BACK_METHODS:
    raise errors.Error(f"{method} works only in compress; use another method")
  if not isinstance(latents, list | tuple):
    raise errors.Error("latents must be a list of arrays; put a single one in []")
  recipe = methods.recipe(options.Options(method=method, steps=steps, seed=seed))
  start = [tf.cast(latent, tf.float32) for latent in latents]
  objective = _OwnCost(cost)
  # A first eager call builds Keras layers, and gives plain tracebacks.
  start_cost = objective.cost(start, rounding.exact(), ())
  refined = loop.Loop(objective, recipe.method, False).run(start, (), recipe.steps, seed)
  improved = objective.cost(refined, rounding.exact(), ()) < start_cost
  return list(refined) if improved else start
