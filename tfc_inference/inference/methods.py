"""A method is a rounding rule and two schedules. A preset picks one, and steps."""

import dataclasses
import math
from collections.abc import Callable

import tensorflow as tf

from tfc_inference import options
from tfc_inference.inference import rounding

PAPER_STEPS = 2000
PRESET_STEPS = {"fast": 30, "default": 120, "best": 1000, "paper": PAPER_STEPS}


def paper_temperature(progress: tf.Tensor) -> tf.Tensor:
  """The supplement's `min(exp(-0.001 t), 0.5)` over 2000 steps."""
  return tf.minimum(tf.exp(-.001 * PAPER_STEPS * progress), .5)


def _paper_rate(rate: float) -> Callable[[tf.Tensor, tf.Tensor], tf.Tensor]:
  """Constant. A run shorter than the paper's takes longer strides."""
  return lambda progress, steps: rate * tf.clip_by_value(PAPER_STEPS / steps, 1., 8.)


_PAPER_RATE = _paper_rate(.005)


def _soft_rate(progress: tf.Tensor, steps: tf.Tensor) -> tf.Tensor:
  return .08 * (.5 + .5 * tf.cos(math.pi * progress))


@dataclasses.dataclass(frozen=True)
class Method:
  """What the optimizer loop needs to know.

  Attributes:
    rule: What stands in for rounding.
    learning_rate: Adam's, from the progress in 0..1 and the number of steps.
    temperature: The rule's, from the progress.
    keeps_best: Whether the result is the best iterate, and not the last.
    betas: Adam's two decay rates.
    epsilon: Adam's.
  """

  rule: rounding.Rule
  learning_rate: Callable[[tf.Tensor, tf.Tensor], tf.Tensor] = _PAPER_RATE
  temperature: Callable[[tf.Tensor], tf.Tensor] = paper_temperature
  keeps_best: bool = False
  betas: tuple[float, float] = (.9, .999)
  epsilon: float = 1e-8


METHODS = {
    "soft": Method(rounding.soft, _soft_rate, lambda progress: .35 - .27 * progress,
                   betas=(.5, .99)),
    "sga": Method(rounding.gumbel),
    "map": Method(rounding.identity, keeps_best=True),
    "ste": Method(rounding.straight_through, _paper_rate(1e-4), keeps_best=True),
    "noise": Method(rounding.uniform_noise),
    "anneal": Method(rounding.expected),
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
