"""The one optimizer loop: compiled, and many steps a call."""

import dataclasses
import math
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

from tfc_inference.search import methods, objectives, rounding, updates
from tfc_inference.tf_runtime import saved_graphs, tf

STEPS_PER_ROUND = 10
Latents = objectives.Latents
# A guarded round whose cost ends this far above its lowest is taken again, with moves of this
# share of their length from then on, and this often at most in a run.
_SWING, _DAMPING, _MOST_RETRIES = 1.1, .3, 2


@dataclasses.dataclass(frozen=True)
class Round:
  """Steps `first` up to `last` of `total`.

  Attributes:
    progress: How far through its schedules, from 0 to 1, the search is at `first`.
    progress_per_step: How much further each step takes it.
    tuning: That of a mean-field update. It is no part of the trace, so one serves all lengths.
  """

  first: int
  last: int
  total: int
  progress: float
  progress_per_step: float
  tuning: tuple[float, ...] = ()


def rounds(steps: int, progress: float = 0., seconds: float | None = None,
           pause: float = 0.) -> Iterator[Round]:
  """Rounds that end at a progress of 1: after `steps`, or after fewer if `seconds` run out.

  One of them starts with the first step past the progress `pause`.
  """
  deadline = time.monotonic() + (math.inf if seconds is None else seconds)
  done, total = 0, steps
  while done < total:
    # With a budget, short rounds at the start find out how long a step takes.
    count = min(STEPS_PER_ROUND, total - done, steps if seconds is None else max(done, 1))
    progress_per_step, started = (1 - progress) / (total - done), time.monotonic()
    if progress < pause:
      count = min(count, int((pause - progress) / progress_per_step + .001) + 1)
    yield Round(done, done + count, total, progress, progress_per_step)
    now = time.monotonic()
    if seconds is not None:
      # The first round pays for tracing too, so it says only whether any time is left.
      step_seconds = (now - started) / count if done else 0.
      affordable = (deadline - now) / max(step_seconds, 1e-9)
      total = min(steps, done + count + max(int(affordable), 0))
    done, progress = done + count, progress + count * progress_per_step


class Loop:
  """Traces `objective` once, for all step counts, seeds and image sizes. Threads may share it.

  With an `identity`, as `saved_graphs.function` takes it, the trace outlasts the process.
  """

  def __init__(self, objective: objectives.Objective, method: methods.Method, xla: bool = False,
               identity: str | None = None):
    self.method = method
    self._objective = objective
    self._xla = xla
    self._identity = identity
    self._compiled: dict[object, Callable[..., Any]] = {}
    self._tracing = threading.Lock()

  def advance(self, latents: Latents, state: Any, inputs: Any, current: Round,
              seed: int) -> tuple[Latents, Any, tf.Tensor, tf.Tensor, tf.Tensor]:
    """Takes a round's steps.

    Returns:
      The latents, the optimizer's state, the last and the lowest relaxed cost, and whether all
      gradients were finite.
    """
    results = self._call(
        self._steps, list(latents), state, inputs, tf.constant([current.first, current.last]),
        tf.constant([current.total, current.progress, current.progress_per_step], tf.float32),
        tf.constant(current.tuning, tf.float32), tf.constant(seed, tf.int64))
    return tf.nest.pack_sequence_as((list(latents), state, 0, 0, 0), results)

  def temperature(self, done: Round) -> float:
    """That of the round's last step."""
    progress = done.progress + (done.last - done.first - 1) * done.progress_per_step
    return float(self.method.update.temperature_at(updates.Clock(
        *(tf.constant(each, tf.float32)
          for each in (done.last - 1, done.total, progress, done.tuning)))))

  def true_cost(self, latents: Latents, inputs: Any) -> tf.Tensor:
    return self._call(self._rounded_cost, list(latents), inputs)[0]

  def _call(self, function: Callable[..., Any], *arguments: Any) -> list[tf.Tensor]:
    """Returns the flattened results of the compiled `function`."""
    tensors = tf.nest.flatten(arguments)
    specs, layout = list(map(self._spec, tensors)), tf.nest.map_structure(lambda _: 0, arguments)
    key = f"{function.__name__} {layout} {specs}"

    def flat(*given: tf.Tensor) -> list[tf.Tensor]:
      return tf.nest.flatten(function(*tf.nest.pack_sequence_as(layout, given)))

    flat.__name__ = function.__name__
    with self._tracing:
      if key not in self._compiled:
        self._compiled[key] = (
            saved_graphs.function(flat, specs, f"{self._identity} {key}") if self._identity
            else tf.function(flat, jit_compile=self._xla, autograph=not self._objective.is_batched
                             ).get_concrete_function(*specs))
    return self._compiled[key](*tensors)

  def _spec(self, tensor: tf.Tensor) -> tf.TensorSpec:
    shape = list(tensor.shape)
    if self._objective.is_batched and len(shape) > 1:
      shape = [None] * (len(shape) - 1) + shape[-1:]
    return tf.TensorSpec(shape, tensor.dtype)

  def _rounded_cost(self, latents: Latents, inputs: Any) -> tf.Tensor:
    cost = self._objective.cost(latents, rounding.exact(), inputs)
    updates.forget_custom_gradients(tf.compat.v1.get_default_graph())
    return cost

  def _steps(self, latents: Latents, state: Any, inputs: Any, span: tf.Tensor,
             timing: tf.Tensor, tuning: tf.Tensor, seed: tf.Tensor) -> Any:
    first, last = tf.unstack(span)
    steps, progress, progress_per_step = tf.unstack(timing)
    prepared = self.method.update.prepare(
        self._objective, latents, self._objective.prepare(inputs),
        rounding.Noise(seed, -1 - first, self._objective.is_batched))

    def step(index: tf.Tensor, latents: Latents, state: Any, _: tf.Tensor, lowest: tf.Tensor,
             is_finite: tf.Tensor) -> Any:
      clock = updates.Clock(tf.cast(index, tf.float32), steps,
                            progress + progress_per_step * tf.cast(index - first, tf.float32),
                            tuning)
      noise = rounding.Noise(seed, index, self._objective.is_batched)
      result = self.method.update(self._objective, latents, state, prepared, clock, noise)
      moved = [latent + move for latent, move
               in zip(latents, self._objective.hold(result.moves, inputs), strict=True)]
      carried = tf.nest.map_structure(lambda new, old: tf.ensure_shape(new, old.shape),
                                      (moved, result.state), (latents, state))
      cost = tf.reduce_sum(result.cost)
      return index + 1, *carried, cost, tf.minimum(cost, lowest), is_finite & result.is_finite

    return tf.while_loop(
        lambda index, *_: index < last, step,
        (first, latents, state, tf.constant(0.), tf.constant(math.inf), tf.constant(True)),
        parallel_iterations=1)[1:]


class Run:
  """One search in a `Loop`. Its owner may change `latents` between rounds.

  Attributes:
    state: The optimizer's, as tensors for each latent. None before and after the run.
    relaxed_cost: Before the latest step, summed over the batch.
    is_finite: Whether all gradients so far were.
  """

  def __init__(self, loop: Loop, latents: Latents, inputs: Any, seed: int):
    self.latents = list(latents)
    self.relaxed_cost = 0.
    self.is_finite = True
    self._loop = loop
    self._inputs = inputs
    self._seed = seed
    self._retries = _MOST_RETRIES if loop.method.is_guarded else 0
    self.state: Any = None
    self._best = (self.latents, self.true_cost()) if loop.method.keeps_best else None

  @property
  def result(self) -> Latents:
    return self._best[0] if self._best else self.latents

  def true_cost(self) -> tf.Tensor:
    return self._loop.true_cost(self.latents, self._inputs)

  def advance(self, current: Round) -> None:
    latents, state, cost, lowest, is_finite = self._loop.advance(
        self.latents, self.state or self._loop.method.update.first_state(self.latents),
        self._inputs, current, self._seed)
    if self._retries and cost > _SWING * lowest:
      self._retries -= 1
      self._inputs = self._inputs._replace(free=[_DAMPING * each for each in self._inputs.free])
      self.advance(current)
      return
    self.latents, self.relaxed_cost = list(latents), float(cost)
    self.state = state if current.last < current.total else None
    self.is_finite &= bool(is_finite)
    if self._best:
      (best, lowest), cost = self._best, self.true_cost()
      self._best = ([tf.where(_per_image(cost < lowest, new), new, old)
                     for new, old in zip(self.latents, best, strict=True)],
                    tf.where(cost < lowest, cost, lowest))


def _per_image(values: tf.Tensor, like: tf.Tensor) -> tf.Tensor:
  return tf.reshape(values, values.shape + [1] * (like.shape.rank - values.shape.rank))
