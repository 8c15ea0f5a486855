"""Stochastic Gumbel Annealing (SGA): section 3.2 of Yang, Bamler and Mandt (2020).

Each latent is rounded down or up at random, and the nearer integer is the likelier (Eq. 4). A
Gumbel-softmax relaxes that draw, so that Adam can follow the gradient of the rate-distortion cost
back to the latent. As the temperature falls, the draw becomes plain rounding, and the cost that
is optimized becomes that of the file.
"""

import functools

from tfc_inference import tf_runtime
from tfc_inference.options import Options
from tfc_inference.search import rounding, updates
from tfc_inference.tf_runtime import tf

# The supplement's settings.
STEPS = 2000
LEARNING_RATE = .005
START_TEMPERATURE = .5
ANNEALING_RATE = .001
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
  # The sample's own gradient is NaN where it is nearly 1, from an overflow in an unused branch.
  return tf.floor(x) + up + up * (1 - up) / temperature * (logit - held)


def mean(x: tf.Tensor, temperature: tf.Tensor, noise: rounding.Noise) -> tf.Tensor:
  """The mean of Eq. 4's rounding, for the paper's ablation with deterministic annealing."""
  return tf.floor(x) + tf.sigmoid(up_logit(x, temperature))


def temperature(progress: tf.Tensor) -> tf.Tensor:
  """The supplement's `min(exp(-0.001 t), 0.5)`, with t at `progress` from 0 to 1 of 2000 steps."""
  return tf.minimum(tf.exp(-ANNEALING_RATE * STEPS * progress), START_TEMPERATURE)


UPDATE = updates.Adam(sample, lambda progress, steps: LEARNING_RATE, temperature)


def update(options: Options) -> updates.Adam:
  """Equal options give equal updates, which share a traced loop."""
  return UPDATE
