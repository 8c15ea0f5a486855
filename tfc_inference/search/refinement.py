"""Refinement of the latents of anybody's own model."""

from collections.abc import Callable, Sequence
from typing import Any

from tfc_inference import errors, options
from tfc_inference.search import loop, methods, objectives, rounding, sga, updates
from tfc_inference.system import startup
from tfc_inference.tf_runtime import tf

Cost = Callable[[list[tf.Tensor], Callable[[tf.Tensor], tf.Tensor]], tf.Tensor]


class _OwnCost(objectives.Objective):

  def __init__(self, cost: Cost):
    self._cost = cost
    self.graphs: set[tf.Graph] = set()

  def cost(self, latents: loop.Latents, quantize: rounding.Quantizer,
           inputs: Any) -> tf.Tensor:
    if tf.inside_function():
      self.graphs.add(tf.compat.v1.get_default_graph())
    return tf.reduce_sum(tf.cast(self._cost(list(latents), quantize), tf.float32))


def refine(cost: Cost, latents: Sequence[Any], *,
           method: str | options.RoundingRule | None = None,
           steps: int | None = None, seed: int = 0, callback: options.Callback | None = None,
           learning_rate: float | None = None, start_temperature: float | None = None,
           annealing_rate: float | None = None,
           annealing_delay: float | None = None) -> list[tf.Tensor]:
  """Searches for latents whose rounded values have a low cost, in any model.

  Args:
    cost: `cost(latents, quantize)` returns a differentiable scalar, and calls
      `quantize(values)` wherever the codec rounds to integers.
    latents: A list of arrays to start from, in units of the quantization step.
    method: "soft" (the default), "sga", "map", "ste", "noise", "anneal" or
      "none". Or a rounding rule `rule(values, temperature, noise)`, which returns a
      differentiable stand-in for `tf.round(values)` and runs on the schedules of "sga".
    steps: How many steps to take. The default depends on the method.
    seed: For the noise.
    callback: Is called as `callback(step, temperature, relaxed_cost, true_cost)` after every ten
      steps and after the last. The first cost is `cost` through the stand-in for rounding, before
      that step. The second is `cost` with real rounding, after it.
    learning_rate: Adam's, for SGA and its four alternatives. Default: the paper's, which is 0.005
      for SGA, and more in a run of under 2000 steps. This setting and the next three choose SGA
      if no method is given, and are used as they are given.
    start_temperature: At step t the temperature is
      `start_temperature * min(1, exp(-annealing_rate * (t - annealing_delay)))`. Default: 0.5.
    annealing_rate: Default: 0.001 in 2000 steps, and in inverse proportion to `steps`.
    annealing_delay: Default: 693 of 2000 steps, and in proportion to `steps`.

  Returns:
    Float32 latents, to be rounded as `cost` rounds them. With real rounding
    their cost is no higher than that of `latents`.
  """
  startup.check_not_forked()
  if method in ("mean_field", *options.BITS_BACK_METHODS):
    raise errors.Error(f"{method} works only in compress; use another method")
  if not isinstance(latents, list | tuple):
    raise errors.Error("latents must be a list of arrays; put a single one in []")
  search_config = methods.search_config(options.Options(
      method=method, steps=steps, seed=seed, callback=callback, learning_rate=learning_rate,
      start_temperature=start_temperature, annealing_rate=annealing_rate,
      annealing_delay=annealing_delay))
  start = [tf.cast(latent, tf.float32) for latent in latents]
  objective = _OwnCost(cost)
  # A first eager call builds Keras layers, and gives plain tracebacks.
  start_cost = objective.cost(start, rounding.exact(), ())
  if callable(method):
    objective.cost(start, rounding.Quantizer(
        rounding.CallersRule(method), tf.constant(sga.TEMPERATURE.start), rounding.Noise(seed)), ())
  try:
    optimizer = loop.Loop(objective, search_config.method)
    run = loop.Run(optimizer, start, (), seed)
    for current in loop.rounds(search_config.steps):
      run.advance(current)
      if callback is not None:
        callback(current.last, optimizer.temperature(current), run.relaxed_cost,
                 float(run.true_cost()))
  finally:
    for graph in objective.graphs:
      updates.forget_custom_gradients(graph)
  improved = objective.cost(run.result, rounding.exact(), ()) < start_cost
  return list(run.result) if improved else start
