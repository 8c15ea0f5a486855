"""How one step of the loop moves the latents."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import tensorflow as tf

from tfc_inference.inference import objectives, rounding

_EPSILON = 1e-8


class Clock(NamedTuple):
  """Float scalars: the steps done, all steps, and the progress through the schedules in 0..1."""

  count: tf.Tensor
  steps: tf.Tensor
  progress: tf.Tensor


class Step(NamedTuple):
  """What a step returns.

  Attributes:
    moves: To add to each latent.
    memory: For the next step: two arrays for each latent, which start as zeros.
    cost: The relaxed cost before the step.
    is_finite: Whether the gradients were.
  """

  moves: Sequence[tf.Tensor]
  memory: Sequence[Sequence[tf.Tensor]]
  cost: tf.Tensor
  is_finite: tf.Tensor


class Update(Protocol):

  def prepare(self, objective: Any, latents: objectives.Latents, inputs: Any) -> Any:
    """The `inputs` of each step. Work that all steps share belongs here."""
    return inputs

  def __call__(self, objective: Any, latents: objectives.Latents,
               memory: Sequence[Sequence[tf.Tensor]], inputs: Any, clock: Clock,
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
    side_span: The progress at which the hyper-latents have cooled, and are held.
  """

  rule: rounding.Rule
  learning_rate: Callable[[tf.Tensor, tf.Tensor], tf.Tensor]
  temperature: Callable[[tf.Tensor], tf.Tensor]
  betas: Callable[[tf.Tensor], tuple[tf.Tensor, float]] = lambda steps: (.9, .999)
  side_span: float = 1.

  def side_temperature(self, progress: tf.Tensor) -> tf.Tensor:
    return tf.where(progress < self.side_span, self.temperature(progress / self.side_span), 0.)

  def __call__(self, objective: objectives.Objective, latents: objectives.Latents,
               memory: Sequence[Sequence[tf.Tensor]], inputs: Any, clock: Clock,
               noise: rounding.Noise) -> Step:
    quantize = rounding.Quantizer(self.rule, self.temperature(clock.progress), noise,
                                  self.side_temperature(clock.progress))
    cost, gradients = objective.gradient(latents, quantize, inputs)
    gradients, is_finite = _finite(gradients)
    beta_1, beta_2 = self.betas(clock.steps)
    rate = (self.learning_rate(clock.progress, clock.steps)
            * tf.sqrt(1 - beta_2 ** (clock.count + 1)) / (1 - beta_1 ** (clock.count + 1)))
    memory = [(mean + (1 - beta_1) * (gradient - mean),
               square + (1 - beta_2) * (tf.square(gradient) - square))
              for (mean, square), gradient in zip(memory, gradients, strict=True)]
    return Step([-rate * mean / (tf.sqrt(square) + _EPSILON) for mean, square in memory],
                memory, cost, is_finite)


@dataclasses.dataclass(frozen=True)
class MeanField(Update):
  """Moves each latent towards its mean over three integers, weighted by what each would cost.

  An integer's own bits are exact. Its effect on the picture is a parabola, from the gradient
  and the curvature that an orthogonal synthesis would have. As the temperature falls, the
  means settle on integers. This needs a `family.FixedGrid`, and then takes far fewer steps
  than Adam.

  Attributes:
    temperatures: In bits, at the start and at the end.
    curvatures: Factors for the parabola's. A high one pulls towards the nearest integer.
    context_limit: In bits. Many latents that all answer one large gradient overshoot together.
    paces: The least, the first and the largest share of the way that a latent goes in a step.
    jitter: The width of the noise in an integer's cost, in temperatures. It breaks ties.
  """

  temperatures: tuple[float, float] = (.6, .07)
  curvatures: tuple[float, float] = (.4, 1.2)
  context_limit: float = 8.
  paces: tuple[float, float, float] = (.3, .6, .8)
  jitter: float = .5

  def prepare(self, objective: objectives.ImageCost, latents: objectives.Latents,
              inputs: objectives.Inputs) -> tuple[objectives.Inputs, tf.Tensor]:
    return inputs, objective.curvature(latents[0], inputs)

  def __call__(self, objective: objectives.ImageCost, latents: objectives.Latents,
               memory: Sequence[Sequence[tf.Tensor]], inputs: tuple[objectives.Inputs, tf.Tensor],
               clock: Clock, noise: rounding.Noise) -> Step:
    (y,), ((slowing, last_pull),), (window, curvature) = latents, memory, inputs
    local = objective.local_costs(y, window)
    (by_pixels, by_context), is_finite = _finite([local.by_pixels, local.by_context])
    slope = by_pixels + tf.clip_by_value(by_context, -self.context_limit, self.context_limit)
    temperature = _between(*self.temperatures, clock.progress)
    curvature *= _between(*self.curvatures, clock.progress ** 4)
    offset = y - tf.round(y)
    slope += (noise.uniform(y) - .5) * (self.jitter * temperature) - curvature * offset
    # What the integers below and above cost more than the nearest one.
    below, nearest, above = local.bits
    down, up = below - nearest + curvature / 2 - slope, above - nearest + curvature / 2 + slope
    least = tf.minimum(tf.minimum(down, up), 0.)
    down, stay, up = (tf.exp(tf.maximum((least - cost) / temperature, -30.))
                      for cost in (down, 0., up))
    pull = (up - down) / (down + stay + up) - offset
    # A latent that swings to and fro slows down.
    slowest, first, fastest = self.paces
    pace = (first - slowing) * tf.where(pull * last_pull < -.003, .5, 1.2)
    pace = tf.clip_by_value(pace, slowest, fastest)
    return Step([pace * pull], [(first - pace, pull)], local.cost, is_finite)


def _between(start: float, end: float, progress: tf.Tensor) -> tf.Tensor:
  return start + (end - start) * progress


def _finite(gradients: Sequence[tf.Tensor]) -> tuple[list[tf.Tensor], tf.Tensor]:
  """Half precision can overflow, and one NaN would spread to everything."""
  gradients = [tf.convert_to_tensor(gradient) for gradient in gradients]
  checks = [tf.math.is_finite(gradient) for gradient in gradients]
  return ([tf.where(check, each, 0.) for check, each in zip(checks, gradients, strict=True)],
          tf.reduce_all([tf.reduce_all(check) for check in checks]))
