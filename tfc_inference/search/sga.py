"""Stochastic Gumbel Annealing (SGA): section 3.2 of Yang, Bamler and Mandt (2020).

Each latent is rounded down or up at random, and the nearer integer is the likelier (Eq. 4). A
Gumbel-softmax relaxes that draw, so that Adam can follow the gradient of the rate-distortion cost
back to the latent. As the temperature falls, the draw becomes plain rounding, and the cost that
is optimized becomes that of the file.
"""

import dataclasses
import functools
import math

from tfc_inference import tf_runtime
from tfc_inference.options import Options
from tfc_inference.search import rounding, updates
from tfc_inference.tf_runtime import tf

# The paper's. Its other settings are `TEMPERATURE` and `LEARNING_RATE` below.
STEPS = 2000
PRESET_STEPS = {None: STEPS, "fast": 70, "default": 250, "best": 1200, "paper": STEPS}
# The learning rate grows no further in runs that are still shorter.
_MOST_SHORTENING = 40
# A fast annealing would underflow to zero, which Eq. 4 divides by.
_COLDEST = 1e-6
# Keeps atanh finite at an integer.
_EPSILON = 1e-5


def up_logit(x: tf.Tensor, temperature: tf.Tensor) -> tf.Tensor:
  """Eq. 4, as the log-odds of rounding each element of `x` up.

  q(down) is in proportion to exp(-atanh(x - floor(x)) / temperature), and
  q(up) to exp(-atanh(ceil(x) - x) / temperature).
  """
  above_floor = tf.clip_by_value(x - tf.floor(x), _EPSILON, 1 - _EPSILON)
  return (tf.atanh(above_floor) - tf.atanh(1 - above_floor)) / temperature


def sample(x: tf.Tensor, temperature: tf.Tensor, noise: rounding.Noise) -> tf.Tensor:
  """Draws a relaxed rounding of `x`. With two classes, a Gumbel-softmax is a relaxed Bernoulli."""
  goes_up = functools.partial(tf_runtime.tfp.distributions.RelaxedBernoulli, temperature)
  logit = up_logit(x, temperature)
  held = tf.stop_gradient(logit)
  up = tf.stop_gradient(noise.sample(goes_up, held))
  if tf.inside_function():  # The draw's sigmoid is cached for good, and with it the whole graph.
    getattr(tf_runtime.tfp.bijectors.Sigmoid(), "_cache", {}).clear()
  # The sample's own gradient is NaN where it is nearly 1, from an overflow in an unused branch.
  return tf.floor(x) + up + up * (1 - up) / temperature * (logit - held)


def mean(x: tf.Tensor, temperature: tf.Tensor, noise: rounding.Noise) -> tf.Tensor:
  """The mean of Eq. 4's rounding, for the paper's ablation with deterministic annealing."""
  return tf.floor(x) + tf.sigmoid(up_logit(x, temperature))


@dataclasses.dataclass(frozen=True)
class Temperature:
  """The supplement's `min(start, start * exp(-rate * (t - delay)))` in a run of `steps`."""

  start: float
  rate: float
  delay: float
  steps: int = STEPS

  def __call__(self, progress: tf.Tensor) -> tf.Tensor:
    """Returns the temperature at step `progress * steps`."""
    offset = math.log(self.start) + self.rate * self.delay
    return tf.clip_by_value(tf.exp(offset - self.rate * self.steps * progress), _COLDEST,
                            self.start)

  @classmethod
  def capped(cls, start: float, rate: float) -> "Temperature":
    """Returns the schedule `min(exp(-rate * t), start)`."""
    return cls(start, rate, -math.log(start) / rate)

  def under(self, options: Options) -> "Temperature":
    """Returns this schedule, fitted to the options' steps and then changed by their settings."""
    stretch = _steps(options) / self.steps
    return Temperature(_given(options.start_temperature, self.start),
                       _given(options.annealing_rate, self.rate / stretch),
                       _given(options.annealing_delay, self.delay * stretch), _steps(options))


@dataclasses.dataclass(frozen=True)
class LearningRate:
  """A constant rate, which is `n ** power` times larger in a run of an n-th of the paper's steps.

  Longer steps reach another integer before the temperature falls, but they jitter more. Each
  method's power is tuned at 50 and 200 steps, on crops of the training images.
  """

  value: float
  power: float = 0.

  def __call__(self, progress: tf.Tensor, steps: tf.Tensor) -> float:
    return self.value

  def under(self, options: Options) -> "LearningRate":
    """Returns the rate that the options give, or else this one, fitted to their steps."""
    shortening = min(max(STEPS / _steps(options), 1), _MOST_SHORTENING)
    return LearningRate(_given(options.learning_rate, self.value * shortening ** self.power))


TEMPERATURE = Temperature.capped(start=.5, rate=.001)
LEARNING_RATE = LearningRate(.005, power=1 / 3)


def update(options: Options) -> updates.Adam:
  """Equal options give equal updates, which share a traced loop."""
  return updates.Adam(sample, LEARNING_RATE.under(options), TEMPERATURE.under(options))


def _steps(options: Options) -> int:
  return int(options.steps or PRESET_STEPS[options.preset])


def _given(setting: float | None, default: float) -> float:
  return default if setting is None else float(setting)
