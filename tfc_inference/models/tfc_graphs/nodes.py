"""One operation of a graph, and how to run it again on other inputs."""

import dataclasses
import functools
import inspect
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from tfc_inference.system import startup
from tfc_inference.tf_runtime import tf

op_def_registry = startup.import_tensorflow("tensorflow.python.framework.op_def_registry")
# The loops and branches of TensorFlow 1 run, and have gradients, only as a whole.
OLD_CONTROL = ("Enter", "Exit", "Merge", "Switch", "NextIteration", "LoopCond", "TensorArray")


class Ref(NamedTuple):
  """One output of a node."""

  node: str
  port: int = 0

  @classmethod
  def parse(cls, name: str) -> "Ref":
    node, _, port = name.partition(":")
    return cls(node, int(port or 0))

  def __str__(self) -> str:
    return f"{self.node}:{self.port}"


@dataclasses.dataclass(eq=False)
class Node:
  """An operation.

  Attributes:
    name: Unique in the graph.
    op: Its type.
    attr: Its `AttrValue` messages.
    inputs: What it reads.
    anchors: The nodes that tie it to a loop or a branch of TensorFlow 1.
  """

  name: str
  op: str
  attr: Mapping[str, Any]
  inputs: list[Ref]
  anchors: list[str] = dataclasses.field(default_factory=list)

  @property
  def definition(self) -> Any:
    return op_def_registry.get(self.op)

  def types_of(self, argument: Any) -> list[int]:
    """Of the tensors that make up one input or output of the definition."""
    if argument.type_list_attr:
      return list(self.attr[argument.type_list_attr].list.type)
    count = self.attr[argument.number_attr].i if argument.number_attr else 1
    return [argument.type or self._setting(argument.type_attr).type] * count

  def _setting(self, name: str) -> Any:
    if name in self.attr:
      return self.attr[name]
    return next(each.default_value for each in self.definition.attr if each.name == name)

  @functools.cached_property
  def dtypes(self) -> list[tf.DType]:
    return [tf.as_dtype(dtype) for argument in self.definition.output_arg
            for dtype in self.types_of(argument)]

  @property
  def outputs(self) -> list[Ref]:
    return [Ref(self.name, port) for port in range(len(self.dtypes))]


def is_plain(node: Node) -> bool:
  """Whether `apply` can run it."""
  return (hasattr(tf.raw_ops, node.op) and not node.op.startswith(OLD_CONTROL)
          and not any("func" in each.type for each in node.definition.attr))


def apply(node: Node, inputs: Sequence[tf.Tensor]) -> list[tf.Tensor]:
  if node.op == "Const":
    return [tf.constant(tf.make_ndarray(node.attr["value"].tensor), node.dtypes[0])]
  names, arguments, rest = _parameters(node.op), {}, list(inputs)
  for argument in node.definition.input_arg:
    count = len(node.types_of(argument))
    own, rest = rest[:count], rest[count:]
    is_list = argument.number_attr or argument.type_list_attr
    arguments[names[argument.name]] = own if is_list else own[0]
  arguments |= {names[name]: _setting(value) for name, value in node.attr.items() if name in names}
  results = getattr(tf.raw_ops, node.op)(**arguments)
  return tf.nest.flatten(results) if node.dtypes else []


@functools.cache
def _parameters(op: str) -> dict[str, str]:
  """What `tf.raw_ops` calls each input and attribute. It renames a few, and infers the types."""
  definition = op_def_registry.get(op)
  inferred = {name for each in definition.input_arg
              for name in (each.type_attr, each.number_attr, each.type_list_attr)}
  own = [each.name for each in (*definition.input_arg, *definition.attr)
         if each.name not in inferred]
  theirs = [name for name in inspect.signature(getattr(tf.raw_ops, op)).parameters
            if name != "name"]
  renamed = iter(name for name in theirs if name not in own)
  return {name: name if name in theirs else next(renamed) for name in own}


def _setting(value: Any) -> Any:
  kind = value.WhichOneof("value")
  if kind != "list":
    return _converted(kind, getattr(value, kind))
  return [_converted(field.name, each) for field, items in value.list.ListFields()
          for each in items]


def _converted(kind: str, value: Any) -> Any:
  return {"type": tf.as_dtype, "shape": tf.TensorShape}.get(kind, lambda same: same)(value)
