"""A method is a rounding rule and two schedules. A preset picks one, and steps."""

import dataclasses
import math
from collections.abc import Callable

import tensorflow as tf

from tfc_inference import options
from tfc_inference.inference import rounding

PAPER_STEPS = 2000
PRESET_STEPS = {"fast": 70, "default": 250, "best": 1200, "paper": PAPER_STEPS}


def paper_temperature(progress: tf.Tensor) -> tf.Tensor:
  """The supplement's `min(exp(-0.001 t), 0.5)` over 2000 steps."""
  return tf.minimum(tf.exp(-.001 * PAPER_STEPS * progress), .5)


def _deterministic_temperature(progress: tf.Tensor) -> tf.Tensor:
  """A4 runs colder than SGA in the authors' code. The paper does not give its schedule."""
  return tf.minimum(tf.exp(-.004 * PAPER_STEPS * progress), .2)


def _paper_rate(progress: tf.Tensor, steps: tf.Tensor) -> float:
  return .005


def _soft_rate(progress: tf.Tensor, steps: tf.Tensor) -> tf.Tensor:
  peak = tf.minimum(.09 * (100 / steps) ** .25, .11)
  return peak * (.5 + .5 * tf.cos(math.pi * progress))


def _soft_betas(steps: tf.Tensor) -> tuple[tf.Tensor, float]:
  """A short run cannot wait for a long momentum to turn."""
  return tf.clip_by_value(1 - 40 / steps, .3, .9), .98


@dataclasses.dataclass(frozen=True)
class Method:
  """What the optimizer loop needs to know.

  Attributes:
    rule: What stands in for rounding.
    learning_rate: Adam's, from the progress in 0..1 and the number of steps.
    temperature: The rule's, from the progress.
    keeps_best: Whether the result is the best iterate, and not the last.
    betas: Adam's two decay rates, from the number of steps.
    side_span: The progress at which the hyper-latents have cooled, and are held.
  """

  rule: rounding.Rule
  learning_rate: Callable[[tf.Tensor, tf.Tensor], tf.Tensor] = _paper_rate
  temperature: Callable[[tf.Tensor], tf.Tensor] = paper_temperature
  keeps_best: bool = False
  betas: Callable[[tf.Tensor], tuple[tf.Tensor, float]] = lambda steps: (.9, .999)
  side_span: float = 1.

  def side_temperature(self, progress: tf.Tensor) -> tf.Tensor:
    return tf.where(progress < self.side_span, self.temperature(progress / self.side_span), 0.)


METHODS = {
    # Every change in z moves the grid of the y around it, so z settles first.
    "soft": Method(rounding.soft, _soft_rate, lambda progress: .6 - .49 * progress,
                   betas=_soft_betas, side_span=.7),
    "sga": Method(rounding.gumbel),
    "map": Method(rounding.identity, keeps_best=True),
    "ste": Method(rounding.straight_through, lambda progress, steps: 1e-4, keeps_best=True),
    "noise": Method(rounding.uniform_noise),
    "anneal": Method(rounding.expected, temperature=_deterministic_temperature),
}


@dataclasses.dataclass(frozen=True)
class Recipe:
  method: Method
  steps: int
  reduced_precision: bool


def recipe(chosen: options.Options) -> Recipe:
  """The refinement of y that the options ask for. It may have no steps."""
  name, preset = chosen.method, chosen.preset
  if name not in METHODS:
    name = "sga" if preset == "paper" else "soft"
  steps = chosen.steps
  if steps is None:
    steps = PRESET_STEPS[preset or ("default" if name == "soft" else "paper")]
  if chosen.method in ("none", "bb_no_sga", "bb_plain"):
    steps = 0
  return Recipe(METHODS[name], steps, preset != "paper")
