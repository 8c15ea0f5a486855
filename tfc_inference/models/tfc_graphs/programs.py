"""A model's own two functions, from an object or from a metagraph."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tfc_inference import errors
from tfc_inference.models.tfc_graphs import graph as graph_lib
from tfc_inference.tf_runtime import tf

_IMAGE = tf.TensorSpec([None, None, 3], tf.uint8)
# A file holds each as a vector.
Tensors = Sequence[tf.Tensor]


@dataclasses.dataclass(frozen=True)
class Function:
  """Takes and returns flat lists.

  Attributes:
    run: The function itself.
    specs: Of its arguments.
    read: Makes its graph.
  """

  run: Callable[..., Any]
  specs: Sequence[tf.TensorSpec]
  read: Callable[[], graph_lib.Graph]

  @functools.cached_property
  def graph(self) -> graph_lib.Graph:
    return self.read()


@dataclasses.dataclass(frozen=True)
class Program:
  """An encoder and its decoder.

  Attributes:
    sender: From an image to tensors.
    receiver: From those to an image.
    name: What the files call the model, if it is one of `tfci.py`.
  """

  sender: Function
  receiver: Function
  name: str | None = None

  def send(self, image: np.ndarray | tf.Tensor) -> Tensors:
    """Takes uint8 `[height, width, 3]`."""
    if len(self.sender.specs) > 1:
      raise errors.Error("this model's encoder takes more than an image, such as an RD parameter; "
                         "compress with its own program, whose files decompress reads")
    return [tf.reshape(each, [-1]) for each in tf.nest.flatten(self.sender.run(self.shown(image)))]

  def shown(self, image: np.ndarray | tf.Tensor) -> tf.Tensor:
    """As the sender takes it."""
    spec = self.sender.specs[0]
    return tf.cast(image if spec.shape.rank == 3 else image[None], spec.dtype)

  def arguments(self, tensors: Tensors) -> Tensors:
    """As the receiver takes them."""
    return [tf.cast(tf.reshape(tensor, _unflattened(spec.shape)), spec.dtype)
            for tensor, spec in zip(tensors, self.receiver.specs, strict=True)]

  def receive(self, tensors: Tensors) -> np.ndarray:
    """The uint8 `[height, width, 3]` that TFC's programs would write."""
    image = tf.nest.flatten(self.receiver.run(*self.arguments(tensors)))[0]
    if image.dtype.is_floating:
      image = tf.round(tf.cast(image, tf.float32))
    if image.shape.rank not in (3, 4) or image.shape[-1] != 3:
      raise errors.Error(f"the model decodes to shape {image.shape}, and not to an RGB image")
    return tf.saturate_cast(image, tf.uint8).numpy().reshape(image.shape[-3:])


def _unflattened(shape: tf.TensorShape) -> list[int]:
  if shape.rank is None:
    return [-1]
  sizes = [1 if size is None else size for size in shape]
  if not shape.is_fully_defined():
    sizes[len(sizes) - 1 - shape.as_list()[::-1].index(None)] = -1
  return sizes


def of_object(model: Any) -> Program:
  """Takes a live or a restored model that has `compress` and `decompress`."""
  try:
    sender, results = _traced(model.compress, [_IMAGE])
    receiver, _ = _traced(model.decompress, [tf.TensorSpec.from_tensor(each) for each in results])
  except Exception as error:  # Tracing runs the user's own code.
    cause = (str(error).strip().splitlines() or [type(error).__name__])[-1].strip()[:200]
    raise errors.Error(f"its compress and decompress cannot be traced ({cause}); give a trained "
                       "model, whose entropy models have compression=True") from error
  if len(results) != len(receiver.specs):
    raise errors.Error(f"its compress returns {len(results)} tensors and its decompress takes "
                       f"{len(receiver.specs)}; make one take just what the other returns")
  return Program(sender, receiver)


def _traced(function: Any, usual: Sequence[tf.TensorSpec]) -> tuple[Function, Tensors]:
  if not hasattr(function, "get_concrete_function"):
    function = tf.function(function)
  specs = function.input_signature
  if specs is None:
    saved = getattr(function, "concrete_functions", None)
    specs = saved[0].structured_input_signature[0] if saved else usual
  concrete = function.get_concrete_function(*specs)
  return Function(lambda *flat: concrete(*tf.nest.pack_sequence_as(specs, list(flat))),
                  tf.nest.flatten(specs), lambda: graph_lib.Graph.of_function(concrete)
                  ), concrete.outputs


def of_metagraph(metagraph: Any, name: str) -> Program:
  """Runs it as `tfci.py` does: the tensors of a signature go in the order of their keys."""
  whole = tf.compat.v1.wrap_function(
      lambda: tf.graph_util.import_graph_def(metagraph.graph_def, name=""), [])

  def function(key: str) -> Function:
    signature = metagraph.signature_def[key]
    inputs, outputs = ([tensors[each].name for each in sorted(tensors)]
                       for tensors in (signature.inputs, signature.outputs))
    feeds, fetches = (list(map(whole.graph.as_graph_element, names)) for names in (inputs, outputs))
    pruned = functools.cache(lambda: whole.prune(feeds, fetches))
    return Function(lambda *flat: pruned()(*flat), list(map(tf.TensorSpec.from_tensor, feeds)),
                    lambda: graph_lib.Graph(metagraph.graph_def, inputs, outputs))

  return Program(function("sender"), function("receiver"), name)


def count_weights(program: Program) -> int:
  """The floats that the two functions hold, each counted once."""
  counts = {}
  for graph in (program.sender.graph, program.receiver.graph):
    for node in graph.upstream(graph.outputs):
      if node.op == "Const" and node.dtypes[0].is_floating:
        tensor = node.attr["value"].tensor
        counts[hash(tensor.SerializeToString())] = math.prod(
            each.size for each in tensor.tensor_shape.dim) * bool(tensor.tensor_shape.dim)
      elif (node.op == "ReadVariableOp" and node.dtypes[0].is_floating
            and (handle := graph.captures.get(node.inputs[0])) is not None):
        counts[id(handle)] = int(tf.reduce_prod(tf.raw_ops.VariableShape(input=handle)))
  return sum(counts.values())
