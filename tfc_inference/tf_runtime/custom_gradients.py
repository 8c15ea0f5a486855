"""Lets TensorFlow free a graph that used `tf.custom_gradient`, as TFC's bounds and rounding do."""

import contextlib

import tensorflow as tf
from tensorflow.python.framework import ops


def forget(graph: tf.Graph) -> None:
  """Call it once nothing more will be differentiated through `graph`'s own operations.

  Each use registers a closure over the graph's tensors, for good. TensorFlow has no public way
  to undo that, so where its registry has moved this does nothing.
  """
  registry = getattr(getattr(ops, "_gradient_registry", None), "_registry", {})
  for operation in graph.get_operations():
    if operation.type == "IdentityN":
      with contextlib.suppress(ValueError):  # It has no such attribute.
        name = operation.get_attr("_gradient_op_type").decode()
        if name.startswith("CustomGradient-"):
          registry.pop(name, None)
