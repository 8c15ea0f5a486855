"""The symbols that the encoder's search would choose, for a model that is still in training."""

from collections.abc import Sequence

import tensorflow as tf

from tfc_inference.families.pyramid import codec, freezing
from tfc_inference.format import envelope
from tfc_inference.inference import loop, methods, objectives, rounds
from tfc_inference.networks import arithmetic
from tfc_inference.networks.pyramid import architecture as architecture_lib
from tfc_inference.storage import weights


def symbols(architecture: architecture_lib.Architecture, lambdas: Sequence[float],
            ops: arithmetic.Floats, images: tf.Tensor, levels: tf.Tensor, y: tf.Tensor,
            steps: int) -> tf.Tensor:
  """Refines `y`, with a rate level for each image. No gradient passes through this."""
  arrays, y = tf.nest.map_structure(tf.stop_gradient, (ops.arrays, y))
  model = codec.Codec(weights.Weights(freezing.config_of(architecture, lambdas), {}), arrays)
  inputs = objectives.Inputs(images, tf.gather(lambdas, levels), levels * envelope.POSITIONS,
                             tf.pad(tf.shape(y)[1:3], [[2, 0]]), [tf.ones_like(y[:1, ..., :1])])
  search = loop.Loop(objectives.ImageCost(model, ops.dtype), methods.METHODS["mean_field"])
  (y,), *_ = search.advance([y], [(tf.zeros_like(y),) * 2], inputs,
                            rounds.Round(0, steps, steps, 0., 1 / steps), seed=0)
  return tf.round(y)
