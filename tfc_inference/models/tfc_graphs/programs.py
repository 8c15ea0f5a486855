"""A model's own two functions, from a SavedModel, a live object or a metagraph."""

import contextlib
import dataclasses
import functools
import json
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from google.protobuf import message

from tfc_inference import errors
from tfc_inference.models.tfc_graphs import graph as graph_lib
from tfc_inference.models.tfc_graphs import kernels
from tfc_inference.system import files, startup
from tfc_inference.tf_runtime import determinism, tf

_IMAGE = tf.TensorSpec([None, None, 3], tf.uint8)
# A file holds each as a vector.
Tensors = Sequence[tf.Tensor]
_LAMBDA_NAMES = ("lmbda", "lambda_", "lambd", "lamb", "lam", "rd_lambda")
_NEEDS_TFC = re.compile(r"Op type not registered '\w*(Entropy|Range|RunLength)\w*(En|De)code")
_NO_TFC = ("holds operations of tensorflow-compression; use Python 3.10 or 3.11 on x86-64 Linux or "
           "an Intel Mac, where that installs")
_UNLOADABLE = (OSError, ValueError, RuntimeError, IndexError, KeyError, message.DecodeError,
               tf.errors.OpError)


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

  def __call__(self, *arguments: tf.Tensor) -> Tensors:
    """Runs it as the model's own program does. On a GPU, TF32 has a say in the coding tables."""
    with determinism.process_settings():
      return tf.nest.flatten(self.run(*arguments))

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
    source: The live or restored object, if the model is one.
    config: The arguments of that object's constructor, as far as they are known.
  """

  sender: Function
  receiver: Function
  name: str | None = None
  source: Any = None
  config: Mapping[str, Any] = dataclasses.field(default_factory=dict)

  @property
  def recorded_lambda(self) -> float | None:
    """The lambda that the model says it was trained for: in an attribute, or else in `config`."""
    for name in _LAMBDA_NAMES:
      with contextlib.suppress(TypeError, ValueError):
        if 0 < (value := float(getattr(self.source, name, self.config.get(name, 0)))) < math.inf:
          return value
    return None

  def send(self, image: np.ndarray | tf.Tensor) -> Tensors:
    """The encoder's results as vectors, for a uint8 `[height, width, 3]` image."""
    if len(self.sender.specs) > 1:
      raise errors.Error("this model's encoder takes more than an image, such as an RD parameter; "
                         "compress with its own program, whose files decompress reads")
    return [tf.reshape(each, [-1]) for each in self.sender(self.shown(image))]

  def shown(self, image: np.ndarray | tf.Tensor) -> tf.Tensor:
    """The image in the encoder's rank and dtype."""
    spec = self.sender.specs[0]
    return tf.cast(image if spec.shape.rank == 3 else image[None], spec.dtype)

  def arguments(self, tensors: Tensors) -> Tensors:
    """A file's vectors in the decoder's shapes and dtypes."""
    return [tf.cast(tf.reshape(tensor, _unflattened(spec.shape)), spec.dtype)
            for tensor, spec in zip(tensors, self.receiver.specs, strict=True)]

  def receive(self, tensors: Tensors) -> np.ndarray:
    """The uint8 `[height, width, 3]` that TFC's programs would write."""
    image = self.receiver(*self.arguments(tensors))[0]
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


@contextlib.contextmanager
def _loading(kind: str) -> Iterator[None]:
  """Turns TensorFlow's failures to load a "SavedModel" or a "metagraph" into one line."""
  try:
    yield
  except _UNLOADABLE as error:
    if errors.is_out_of_memory(error):
      raise
    if _NEEDS_TFC.search(str(error)):
      raise errors.Error(f"this {kind} {_NO_TFC}") from error
    raise errors.Error(f"found a {kind} that does not load ({errors.first_line(error)}); "
                       "get a whole copy") from error


def of_object(model: Any, config: Mapping[str, Any]) -> Program:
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
  return Program(sender, receiver, source=model, config=config)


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


@_loading("metagraph")
def of_metagraph(metagraph: Any, name: str) -> Program:
  """Runs it as `tfci.py` does: the tensors of a signature go in the order of their keys."""
  sender, receiver = ([[tensors[each].name for each in sorted(tensors)]
                       for tensors in (signature.inputs, signature.outputs)]
                      for signature in map(metagraph.signature_def.get, ("sender", "receiver")))
  # Nothing below may refer to the metagraph, or its copy of the weights would stay in memory.
  definition, fed = kernels.take_out(metagraph.graph_def, tf.nest.flatten([sender, receiver]))
  whole = tf.compat.v1.wrap_function(
      lambda: tf.graph_util.import_graph_def(definition, name=""), [])

  def function(inputs: list[str], outputs: list[str]) -> Function:
    feeds, weights, fetches = (list(map(whole.graph.as_graph_element, names))
                               for names in (inputs, fed, outputs))
    pruned = functools.cache(lambda: whole.prune(feeds + weights, fetches))
    return Function(lambda *flat: pruned()(*flat, *fed.values()),
                    list(map(tf.TensorSpec.from_tensor, feeds)),
                    lambda: graph_lib.Graph(definition, inputs, outputs, fed))

  return Program(function(*sender), function(*receiver), name)


def count_weights(program: Program) -> int:
  """The floats that the two functions hold, each counted once."""
  counts = {}
  for graph in (program.sender.graph, program.receiver.graph):
    for node in graph.upstream(graph.outputs):
      if node.op == "Const" and node.dtypes[0].is_floating:
        tensor = node.attr["value"].tensor
        counts[hash(tensor.SerializeToString())] = math.prod(
            each.size for each in tensor.tensor_shape.dim) * bool(tensor.tensor_shape.dim)
      elif (fed := graph.captures.get(graph_lib.Ref(node.name))) is not None:
        if fed.dtype.is_floating:
          counts[id(fed)] = fed.shape.num_elements()
      elif (node.op == "ReadVariableOp" and node.dtypes[0].is_floating
            and (handle := graph.captures.get(node.inputs[0])) is not None):
        counts[id(handle)] = int(tf.reduce_prod(tf.raw_ops.VariableShape(input=handle)))
  return sum(counts.values())


def require_tfc() -> None:
  """Raises an `Error` unless TFC is installed, whose operations every metagraph holds."""
  if not startup.HAS_TFC:
    raise errors.Error(f"this metagraph {_NO_TFC}")


def of_saved_model(path: str, supported: str) -> Program:
  """Loads the SavedModel in a folder. `supported` ends the error if it holds no codec."""
  with _loading("SavedModel"):
    saved = tf.saved_model.load(path)
    name, config = _keras_metadata(path)
  if not is_codec(saved):
    raise errors.Error(f"found a SavedModel of {name}; {supported}")
  return of_object(saved, config)


def is_codec(source: Any) -> bool:
  return all(callable(getattr(source, name, None)) for name in ("compress", "decompress"))


def parse_metagraph(data: bytes) -> Any:
  try:
    parsed = tf.compat.v1.MetaGraphDef.FromString(data)
  except message.DecodeError:
    parsed = tf.compat.v1.MetaGraphDef()
  # The signatures follow the graph, so a cut between two fields loses one of them.
  if not all(key in parsed.signature_def for key in ("sender", "receiver")):
    raise errors.Error("this is cut short, or is no metagraph with a sender and a receiver; "
                       "remove it and get a whole copy")
  return parsed


def _keras_metadata(path: str) -> tuple[str, dict[str, Any]]:
  """The Keras class of the model, and its constructor's arguments."""
  from tensorflow.python.keras.protobuf import saved_metadata_pb2
  metadata_path = files.join(path, "keras_metadata.pb")
  if files.exists(metadata_path):
    for node in saved_metadata_pb2.SavedMetadata.FromString(files.read(metadata_path)).nodes:
      if node.node_path == "root":
        root = json.loads(node.metadata)
        return f"Keras class {root['class_name']}", root.get("config") or {}
  return "something other than a Keras model", {}
