"""How one step of the loop moves the latents."""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

from tfc_inference.search import objectives, rounding
from tfc_inference.system import startup
from tfc_inference.tf_runtime import tf

ops = startup.import_tensorflow("tensorflow.python.framework.ops")
_EPSILON = 1e-8


class Clock(NamedTuple):
  """Float scalars: the steps done, all steps, and the progress through the schedules in 0..1."""

  count: tf.Tensor
  steps: tf.Tensor
  progress: tf.Tensor
  # The numbers of a mean-field update, as a vector.
  tuning: Any = ()


class Step(NamedTuple):
  """What a step returns.

  Attributes:
    moves: To add to each latent.
    state: For the next step: some arrays for each latent.
    cost: The relaxed cost before the step.
    is_finite: Whether the gradients were.
  """

  moves: Sequence[tf.Tensor]
  state: Sequence[Sequence[tf.Tensor]]
  cost: tf.Tensor
  is_finite: tf.Tensor


class Update(Protocol):

  @property
  def pause(self) -> float:
    """A progress at which tiles must exchange their margins."""
    return 0.

  def first_state(self, latents: objectives.Latents) -> Sequence[Sequence[tf.Tensor]]:
    return [(tf.zeros_like(latent),) * 2 for latent in latents]

  def temperature_at(self, clock: Clock) -> tf.Tensor:
    ...

  def prepare(self, objective: Any, latents: objectives.Latents, inputs: Any,
              noise: rounding.Noise) -> Any:
    """The `inputs` of each step. Work that a round's steps share belongs here."""
    return inputs

  def __call__(self, objective: Any, latents: objectives.Latents,
               state: Sequence[Sequence[tf.Tensor]], inputs: Any, clock: Clock,
               noise: rounding.Noise) -> Step:
    ...


@dataclasses.dataclass(frozen=True)
class Adam(Update):
  """Gradient descent through a stand-in for rounding. It works for any model and cost.

  Attributes:
    rule: What stands in for rounding.
    learning_rate: From the progress and the number of steps.
    temperature: The rule's, from the progress.
    betas: The two decay rates, from the number of steps.
    hyper_span: The progress at which the hyper-latents have cooled, and are held.
  """

  rule: rounding.Rule
  learning_rate: Callable[[tf.Tensor, tf.Tensor], tf.Tensor]
  temperature: Callable[[tf.Tensor], tf.Tensor]
  betas: Callable[[tf.Tensor], tuple[tf.Tensor, float]] = lambda steps: (.9, .999)
  hyper_span: float = 1.

  def temperature_at(self, clock: Clock) -> tf.Tensor:
    return self.temperature(clock.progress)

  def hyper_temperature(self, progress: tf.Tensor) -> tf.Tensor:
    return tf.where(progress < self.hyper_span, self.temperature(progress / self.hyper_span), 0.)

  def quantizer(self, clock: Clock, noise: rounding.Noise) -> rounding.Quantizer:
    return rounding.Quantizer(self.rule, self.temperature(clock.progress), noise,
                              self.hyper_temperature(clock.progress))

  def __call__(self, objective: objectives.Objective, latents: objectives.Latents,
               state: Sequence[Sequence[tf.Tensor]], inputs: Any, clock: Clock,
               noise: rounding.Noise) -> Step:
    cost, gradients = objective.gradient(latents, self.quantizer(clock, noise), inputs)
    if tf.inside_function():  # Or the loops of a sweep could never be freed.
      forget_custom_gradients(tf.compat.v1.get_default_graph())
    return self.descend(cost, gradients, state, clock)

  def descend(self, cost: tf.Tensor, gradients: objectives.Latents,
              state: Sequence[Sequence[tf.Tensor]], clock: Clock) -> Step:
    gradients, is_finite = finite(gradients)
    beta_1, beta_2 = self.betas(clock.steps)
    rate = (self.learning_rate(clock.progress, clock.steps)
            * tf.sqrt(1 - beta_2 ** (clock.count + 1)) / (1 - beta_1 ** (clock.count + 1)))
    state = [(mean + (1 - beta_1) * (gradient - mean),
              square + (1 - beta_2) * (tf.square(gradient) - square))
             for (mean, square), gradient in zip(state, gradients, strict=True)]
    return Step([-rate * mean / (tf.sqrt(square) + _EPSILON) for mean, square in state],
                state, cost, is_finite)


def finite(gradients: Sequence[tf.Tensor]) -> tuple[list[tf.Tensor], tf.Tensor]:
  """Half precision can overflow, and one NaN would spread to everything."""
  gradients = [tf.convert_to_tensor(gradient) for gradient in gradients]
  checks = [tf.math.is_finite(gradient) for gradient in gradients]
  return ([tf.where(check, each, 0.) for check, each in zip(checks, gradients, strict=True)],
          tf.reduce_all([tf.reduce_all(check) for check in checks]))


def forget_custom_gradients(graph: tf.Graph) -> None:
  """Call it once nothing more will be differentiated through `graph`'s own operations.

  Each use registers a closure over the graph's tensors, for good. TensorFlow has no public way
  to undo that, so where its registry has moved this does nothing.
  """
  registry = getattr(getattr(ops, "_gradient_registry", None), "_registry", {})
  for operation in graph.get_operations():
    if operation.type == "IdentityN":
      with contextlib.suppress(ValueError):  # It has no such attribute.
        name = operation.get_attr("_gradient_op_type").decode()
        if name.startswith("CustomGradient-"):
          registry.pop(name, None)
