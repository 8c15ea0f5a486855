"""The symbols that the encoder's search would choose, for a model that is still in training."""

from collections.abc import Sequence

import tensorflow as tf

from tfc_inference.format import container
from tfc_inference.models import weights
from tfc_inference.models.pyramid import architecture, codec, freezing
from tfc_inference.networks import arithmetic
from tfc_inference.search import loop, methods, objectives, rounds

# Steps between two uses of a patch. By then the optimizer's momentum has forgotten the first.
_REST = 16
# Behind a trunk of this many channels, nearly all details are zero, and a search can skip them.
_WIDE_TRUNK = 256


def symbols(architecture: architecture.Architecture, lambdas: Sequence[float],
            ops: arithmetic.Floats, images: tf.Tensor, levels: tf.Tensor, y: tf.Tensor,
            steps: int) -> tf.Tensor:
  """Refines `y`, with a rate level for each image. No gradient passes through this."""
  arrays, y = tf.nest.map_structure(tf.stop_gradient, (ops.arrays, y))
  trunk = architecture.levels[-1].channels
  channels = trunk if trunk >= _WIDE_TRUNK else y.shape[-1]
  y, details = tf.split(y, [channels, y.shape[-1] - channels], -1)
  model = codec.Codec(weights.Weights(freezing.config_of(architecture, lambdas), {}), arrays)
  inputs = objectives.Inputs(images, tf.gather(lambdas, levels),
                             levels * container.INDEXES_PER_LEVEL,
                             tf.pad(tf.shape(y)[1:3], [[2, 0]]), [tf.ones_like(y[:1, ..., :1])])
  search = loop.Loop(objectives.ImageCost(model, ops.dtype), methods.METHODS["mean_field"])
  (y,), *_ = search.advance([y], [(tf.zeros_like(y),) * 2], inputs,
                            rounds.Round(0, steps, steps, 0., 1 / steps), seed=0)
  return tf.round(tf.concat([y, details], -1))


class Pool:
  """The patches of the last steps, with their levels and symbols, so that a search serves several.

  Each device has its own.
  """

  def __init__(self) -> None:
    self._parts = [
        tf.Variable(tf.zeros([0], dtype), False, shape=[None],
                    synchronization=tf.VariableSynchronization.ON_READ,
                    aggregation=tf.VariableAggregation.ONLY_FIRST_REPLICA)
        for dtype in (tf.float32,) * 3]

  def clear(self) -> None:
    for part in self._parts:
      part.assign(tf.zeros([0], part.dtype))

  def exchange(self, fresh: Sequence[tf.Tensor], count: tf.Tensor) -> list[tf.Tensor]:
    """Takes in some patches, and gives `count`: those, and the ones whose rest is over."""
    taken = tf.shape(fresh[0])[0]
    ages = tf.range(count) // taken * (_REST * taken) + tf.range(count) % taken
    given = []
    for part, new in zip(self._parts, fresh, strict=True):
      old = tf.reshape(part.read_value(), tf.concat([[-1], tf.shape(new)[1:]], 0))
      held = tf.concat([tf.cast(new, part.dtype), old], 0)
      part.assign(tf.reshape(held[:ages[-1]], [-1]))
      own = tf.cast(tf.gather(held, ages % tf.shape(held)[0]), new.dtype)
      given.append(tf.ensure_shape(own, [None, *new.shape[1:]]))
    return given
