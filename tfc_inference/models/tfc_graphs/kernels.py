"""Takes the convolutions' kernels out of a frozen graph, so that memory holds them only once.

TensorFlow copies a graph's constants whenever it imports, prunes, optimizes or runs a part of it.
A tensor that is fed is shared.
"""

from collections.abc import Iterable
from typing import Any

from tfc_inference.models.tfc_graphs import flow, replay
from tfc_inference.models.tfc_graphs import graph as graph_lib
from tfc_inference.tf_runtime import tf

Ref = graph_lib.Ref
_REARRANGING = (*flow.MOVES, "BatchToSpace", "BatchToSpaceND", "Cast", "DepthToSpace", "Roll",
                "SpaceToBatch", "SpaceToBatchND", "SpaceToDepth")
_SCALING = ("Mul", "Div", "RealDiv")


def take_out(definition: Any, ends: Iterable[str]) -> tuple[Any, dict[str, tf.Tensor]]:
  """A new `GraphDef` with all that the tensors `ends` need, and what to feed it, by name."""
  graph = graph_lib.Graph(definition, [], [])
  varying = graph.varying()
  result = tf.compat.v1.GraphDef(versions=definition.versions, library=definition.library)
  kernels: dict[str, tf.Tensor] = {}
  nodes = {node.name: node for node in definition.node}
  waiting = [Ref.parse(name).node for name in ends]
  while waiting:
    if (original := nodes.pop(waiting.pop(), None)) is None:
      continue
    node = result.node.add()
    node.CopyFrom(original)
    if node.op in replay.CONVOLUTIONS and _can_be_fed(graph, graph.nodes[node.name], varying):
      ref = graph.nodes[node.name].inputs[1]
      node.input[1] = name = f"fed_kernels/{ref.node}_{ref.port}"
      if name not in kernels:
        kernels[name] = kernel = _folded(graph, ref)
        placeholder = result.node.add(name=name, op="Placeholder")
        placeholder.attr["dtype"].type = kernel.dtype.as_datatype_enum
        placeholder.attr["shape"].shape.CopyFrom(kernel.shape.as_proto())
    waiting += [Ref.parse(name.lstrip("^")).node for name in node.input]
    if "_class" in node.attr:  # It names nodes that must share this one's device.
      waiting += [name.decode().removeprefix("loc:@") for name in node.attr["_class"].list.s]
  return result, {f"{name}:0": kernel for name, kernel in kernels.items()}


def _can_be_fed(graph: graph_lib.Graph, convolution: graph_lib.Node, varying: set[str]) -> bool:
  """Whether the kernel is a constant, and the results stay the same to the bit if it is none.

  TensorFlow's optimizer moves a constant factor from either side into a constant kernel. That
  changes the rounding, and so perhaps a coding table.
  """
  if not all(graph_lib.is_plain(node) and node.name not in varying
             and not node.definition.is_stateful
             for node in graph.upstream([convolution.inputs[1]])):
    return False
  source = graph[convolution.inputs[0]]
  while source.op in _REARRANGING:
    source = graph[source.inputs[0]]
  return convolution.op != "Conv2D" or not any(
      node.op in _SCALING and any(ref.node not in varying for ref in node.inputs)
      for node in (source, *graph.readers(Ref(convolution.name))))


def _folded(graph: graph_lib.Graph, ref: Ref) -> tf.Tensor:
  """Computes a constant on the CPU, as the optimizer would."""
  values: dict[Ref, tf.Tensor] = {}
  with tf.init_scope(), tf.device("/CPU:0"):
    graph.run([ref], values)
  return values[ref]
