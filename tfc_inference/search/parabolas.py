"""The distortion near y, as a parabola for each of its elements."""

import tensorflow as tf

from tfc_inference.search import objectives, rounding


def slopes(objective: objectives.ImageCost, y: tf.Tensor,
           inputs: objectives.Inputs) -> tuple[tf.Tensor, tf.Tensor]:
  """The distortion of each image, and its gradient."""
  with tf.GradientTape(watch_accessed_variables=False) as tape:
    tape.watch(y)
    cost = objective.distortion(objective.model.synthesis_input(y, inputs.rate_index), inputs)
  return cost, objective.backward(tape, cost, [y], inputs)[0]


def curvatures(objective: objectives.ImageCost, y: tf.Tensor, inputs: objectives.Inputs,
               squared_lengths: tf.Tensor) -> tf.Tensor:
  """About the second derivative, from how far the pixels move when an element moves by one."""
  channels = y.shape[-1]
  with tf.init_scope():
    energies = objective.measure.energies(objective.model, objective.model.all_channels or channels)
  bands = objective.measure.sensitivities(objective.prepare(inputs).reference, inputs.mix)
  if not inputs.masks:
    before = inputs.box[:2]
    after = tf.shape(y)[1:3] - tf.shape(bands)[1:3] - before
    bands = tf.pad(bands, tf.pad(tf.stack([before, after], 1), [[1, 1], [0, 0]]))
  return tf.tensordot(bands, energies[:, :channels], 1) * (2 * squared_lengths)


def probed_squares(objective: objectives.ImageCost, y: tf.Tensor, inputs: objectives.Inputs,
                   noise: rounding.Noise) -> tf.Tensor:
  """Estimates those squared lengths by sending random signs back through the synthesis.

  One draw says little about one element, so the result is a channel's mean times a position's.
  """
  with tf.GradientTape(watch_accessed_variables=False) as tape:
    tape.watch(y)
    pixels = objective.pixels(objective.model.synthesis_input(y, inputs.rate_index), inputs)
  signs = tf.broadcast_to(tf.sign(noise.uniform(pixels) - .5), tf.shape(pixels))
  squares = tf.square(tape.gradient(pixels, y, signs))
  by_channel = tf.reduce_mean(squares, [1, 2], keepdims=True)
  return by_channel * tf.reduce_mean(tf.math.divide_no_nan(squares, by_channel), 3, keepdims=True)
