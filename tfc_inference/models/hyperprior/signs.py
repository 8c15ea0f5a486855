"""Takes the signs off some channels of y."""

from tfc_inference.tf_runtime import tf


def space_to_depth(y: tf.Tensor, folded: tf.Tensor) -> tf.Tensor:
  """The hyper-analysis's input: y, without its sign in the `folded` channels."""
  return tf.where(tf.cast(folded, tf.bool), tf.abs(y), y)
