"""The latents of an image, and what the range coder spends on them."""

import math
from collections.abc import Callable

import tensorflow as tf

from tfc_inference.models import rates
from tfc_inference.models.pyramid import architecture as architecture_lib
from tfc_inference.networks import arithmetic
from tfc_inference.search import interface

SCALE_MIN, SCALE_MAX, NUM_SCALES = .04, 64., 80
# Past this many nats the coder's escape code takes over, and the price rises slowly.
_ESCAPE_NATS = 14.


def analyze(architecture: architecture_lib.Architecture, ops: arithmetic.Floats,
            images: tf.Tensor) -> tf.Tensor:
  """The latents in quantization steps, for pixels in 0..255."""
  x = tf.cast(interface.extend(images, interface.STRIDE, architecture_lib.LEAST_SIDE), tf.float32)
  y = architecture.transforms.analyze(ops, (x - 127.5) * (1 / (255. * ops.row("unit"))))
  y *= ops.row("unit") / ops.row("steps")
  # Small values are not worth their bits. Without this way to drop them, training
  # would drop the rare large values of a quiet channel with them.
  squares = tf.square(y)
  y *= squares / (squares + tf.square(ops.row("analysis/dead_zones")))
  return architecture.step_modulations["analysis"](ops, y) if architecture.step_modulations else y


def pricing(log_scale: tf.Tensor) -> Callable[[tf.Tensor], tf.Tensor]:
  """A function for the bits of the bin of width one around a residual, under a logistic."""
  slope = tf.exp(-rates.bound(log_scale, math.log(SCALE_MIN), math.log(SCALE_MAX)))
  width = tf.exp(-slope)
  share = 1. / (1. - width)

  def bits(residual: tf.Tensor) -> tf.Tensor:
    beyond = (tf.abs(residual) - .5) * slope
    inside = tf.minimum(beyond, _ESCAPE_NATS)
    edge = tf.exp(-inside)
    # The mass is sigmoid(-beyond) - sigmoid(-beyond - slope).
    inverse_mass = (1. + 1. / edge) * (1. + edge * width) * share
    return tf.math.log(inverse_mass * (1. + beyond - inside)) * (1 / math.log(2.))

  return bits
