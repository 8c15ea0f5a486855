"""TFC 1's choice of a coding table: a loop that counts the thresholds below each scale."""

from collections.abc import Iterator

import numpy as np

from tfc_inference.models.tfc_graphs import graph as graph_lib
from tfc_inference.tf_runtime import tf

Ref = graph_lib.Ref


class Thresholds:
  """That count without the loop, and with a gradient.

  Attributes:
    scales: The floats that the loop compares with the thresholds.
  """

  def __init__(self, scales: Ref, values: np.ndarray):
    """`values` are at least two, and rise."""
    self.scales = scales
    self._values = tf.constant(values, tf.float32)
    self._widths = tf.constant(np.pad(np.diff(values), 1, "edge"), tf.float32)

  def index(self, scales: tf.Tensor) -> tf.Tensor:
    """The count as a float. Its gradient is that of a line from each threshold to the next."""
    count = tf.reshape(tf.searchsorted(self._values, tf.reshape(scales, [-1])), tf.shape(scales))
    return (tf.cast(count, tf.float32)
            + (scales - tf.stop_gradient(scales)) / tf.gather(self._widths, count))


def find(graph: graph_lib.Graph, index: Ref) -> Thresholds | None:
  """The thresholds, if `index` comes out of such a loop. That is checked by running the loop."""
  if graph[index].op != "Exit":
    return None
  for scales, table in _comparisons(graph, index):
    if any(node.op == "Placeholder" for node in
           graph.upstream([index], [scales]) + graph.upstream([table])):
      continue
    values = np.sort(graph.constant(table), None)
    if values.dtype != np.float32 or len(values) < 2 or not np.all(np.diff(values) > 0):
      continue
    found = Thresholds(scales, values)
    probe = tf.constant([[[values, np.nextafter(values, np.inf)]]])
    try:
      if np.array_equal(graph.function([scales], [index])(probe)[0], found.index(probe)):
        return found
    except (tf.errors.InvalidArgumentError, ValueError):  # It takes only its own shape.
      continue
  return None


def _comparisons(graph: graph_lib.Graph, end: Ref) -> Iterator[tuple[Ref, Ref]]:
  """Each tensor that a loop compares with the entries of a list, and that list."""
  entries = {Ref(node.name) for node in graph.nodes.values() if node.op == "Enter"}
  for node in graph.upstream([end], entries):
    if node.op == "LessEqual" and [graph[ref].op for ref in node.inputs] == [
        "Enter", "TensorArrayReadV3"]:
      entry, read = (graph[ref] for ref in node.inputs)
      if (writer := graph[graph[read.inputs[2]].inputs[0]]).op == "TensorArrayScatterV3":
        yield entry.inputs[0], writer.inputs[2]
