"""A TensorFlow graph as one flat table of nodes, from which parts can be cut and run."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from tfc_inference.system import startup
from tfc_inference.tf_runtime import tf

op_def_registry = startup.import_tensorflow("tensorflow.python.framework.op_def_registry")
# The loops and branches of TensorFlow 1 run, and have gradients, only as a whole.
OLD_CONTROL = ("Enter", "Exit", "Merge", "Switch", "NextIteration", "LoopCond", "TensorArray")
_CALLS = ("PartitionedCall", "StatefulPartitionedCall")
_COPIES = ("Identity", "IdentityN", "CheckNumerics", "EnsureShape", "PreventGradient", "Snapshot")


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
  """Whether `run_node` can run it."""
  return (hasattr(tf.raw_ops, node.op) and not node.op.startswith(OLD_CONTROL)
          and not any("func" in each.type for each in node.definition.attr))


def run_node(node: Node, inputs: Sequence[tf.Tensor]) -> list[tf.Tensor]:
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


class Graph:
  """Calls, and branches that are always taken, are replaced by their bodies.

  Copies, assertions and custom gradients are gone.

  Attributes:
    nodes: By name.
    inputs: The arguments.
    outputs: The results.
    captures: The variables and other tensors that a function brought along.
  """

  def __init__(self, definition: Any, inputs: Sequence[str], outputs: Sequence[str],
               captures: Mapping[str, tf.Tensor] | None = None):
    self.nodes: dict[str, Node] = {}
    self._versions = definition.versions
    self._library = {each.signature.name: each for each in definition.library.function}
    self._same: dict[Ref, Ref] = {}
    for node in definition.node:
      self._add(Node(node.name, node.op, node.attr,
                     [Ref.parse(name) for name in node.input if name[0] != "^"],
                     [name[1:] for name in node.input if name[0] == "^"]))
    self.inputs = [self._cut_off(Ref.parse(name), f"argument_{number}")
                   for number, name in enumerate(inputs)]
    self.captures = {Ref.parse(name): value for name, value in (captures or {}).items()}
    self._constants = dict(self.captures)
    self._skip_copies()
    while self._take_branches():
      self._skip_copies()
    self.outputs = [self._original(Ref.parse(name)) for name in outputs]

  @classmethod
  def of_function(cls, function: Any) -> "Graph":
    """Takes a `ConcreteFunction`."""
    names, captured = [each.name for each in function.inputs], function.captured_inputs
    count = len(names) - len(captured)
    return cls(function.graph.as_graph_def(), names[:count],
               [each.name for each in function.outputs],
               dict(zip(names[count:], captured, strict=True)))

  def __getitem__(self, ref: Ref) -> Node:
    return self.nodes[ref.node]

  def dtype(self, ref: Ref) -> tf.DType:
    return self[ref].dtypes[ref.port]

  def upstream(self, refs: Iterable[Ref], given: Collection[Ref] = ()) -> list[Node]:
    """The nodes that compute `refs` from `given`. Outside loops, each follows its inputs."""
    order, seen = [], set()
    stack = [(ref, False) for ref in refs]
    while stack:
      ref, is_ready = stack.pop()
      node = self[ref]
      if is_ready:
        order.append(node)
      elif ref not in given and node not in seen:
        seen.add(node)
        stack.append((ref, True))
        stack += [(each, False) for each in (*node.inputs, *map(Ref, node.anchors))]
    return order

  def constant(self, ref: Ref) -> tf.Tensor:
    """A value that follows from the weights alone. It is computed once, and exactly."""
    values = self._constants
    with tf.init_scope():
      if ref not in values:
        if all(map(is_plain, self.upstream([ref], values))):
          self.run([ref], values)
        else:
          values[ref], = self.function([], [ref])()
    return values[ref]

  def run(self, refs: Iterable[Ref], values: dict[Ref, tf.Tensor]) -> None:
    """Adds to `values` all that `refs` need. Those nodes must be plain."""
    for node in self.upstream(refs, values):
      results = run_node(node, [values[each] for each in node.inputs])
      values.update(zip(node.outputs, results, strict=True))

  def varying(self) -> set[str]:
    """The nodes that depend on the arguments, if only on their shapes."""
    readers: dict[str, list[str]] = {}
    for node in self.nodes.values():
      for ref in node.inputs:
        readers.setdefault(ref.node, []).append(node.name)
    found, stack = set(), [name for name, node in self.nodes.items()
                           if node.op == "Placeholder" and Ref(name) not in self.captures]
    while stack:
      found.add(name := stack.pop())
      stack += readers.pop(name, [])
    return found

  def readers(self, ref: Ref) -> list[Node]:
    return [node for node in self.nodes.values() if ref in node.inputs]

  def function(self, feeds: Sequence[Ref], fetches: Sequence[Ref],
               shapes: Sequence[Any] | None = None) -> Callable[..., list[tf.Tensor]]:
    """That part of the graph. Variables stay variables, so it computes as the whole does."""
    given = {*feeds, *self.captures}
    nodes = self.upstream(fetches, given)
    read = {*fetches, *(ref for node in nodes for ref in node.inputs)}
    stand_ins = {ref: f"given_{number}" for number, ref in enumerate(sorted(read & given))}
    definition = tf.compat.v1.GraphDef(versions=self._versions)
    for ref, name in stand_ins.items():
      placeholder = definition.node.add(name=name, op="Placeholder")
      placeholder.attr["dtype"].type = self.dtype(ref).as_datatype_enum
    for node in nodes:
      definition.node.add(
          name=node.name, op=node.op,
          attr={key: value for key, value in node.attr.items() if key[0] != "_"},
          input=[*(stand_ins.get(ref, str(ref)) for ref in node.inputs),
                 *(f"^{name}" for name in node.anchors)])
    definition.library.function.extend(
        self._library[name] for name in dict.fromkeys(self._functions_of(nodes)))

    def body(*arguments: tf.Tensor) -> list[tf.Tensor]:
      values = dict(zip(feeds, arguments, strict=True))
      values |= {ref: tf.compat.v1.get_default_graph().capture(value)
                 for ref, value in self.captures.items() if ref in read}
      return tf.graph_util.import_graph_def(
          definition, {f"{name}:0": values[ref] for ref, name in stand_ins.items()},
          [f"{stand_ins[ref]}:0" if ref in given else str(ref) for ref in fetches])

    with tf.init_scope():
      return tf.compat.v1.wrap_function(body, [
          tf.TensorSpec(shape, self.dtype(ref))
          for ref, shape in zip(feeds, shapes or [None] * len(feeds), strict=True)])

  def _functions_of(self, nodes: Iterable[Any]) -> Iterator[str]:
    for node in nodes:
      names = [each.name for value in node.attr.values() for each in (value.func, *value.list.func)]
      for name in self._library.keys() & {node.op, *names}:
        yield name
        yield from self._functions_of(self._library[name].node_def)

  def _take_branches(self) -> bool:
    """TFC's GDN asks for its fixed exponents in branches. Returns whether there were any."""
    varying = self.varying()
    taken = {node: "then_branch" if self.constant(node.inputs[0]) else "else_branch"
             for node in self.nodes.values()
             if node.op in ("If", "StatelessIf") and node.inputs[0].node not in varying}
    for node, branch in taken.items():
      del self.nodes[node.name], node.inputs[0]
      self._inline(node, self._library[node.attr[branch].func.name])
    return bool(taken)

  def _add(self, node: Node) -> None:
    if function := self._library.get(node.attr["f"].func.name if node.op in _CALLS else node.op):
      self._inline(node, function)
    else:
      self.nodes[node.name] = node

  def _inline(self, node: Node, function: Any) -> None:
    arguments = {argument.name: ref for argument, ref
                 in zip(function.signature.input_arg, node.inputs, strict=True)}
    inner = {each.name: Node(f"{node.name}/{each.name}", each.op, each.attr, [])
             for each in function.node_def}

    def resolve(text: str) -> Ref:
      """Inside a function, a tensor is an argument or `node:output:number`."""
      if text in arguments:
        return arguments[text]
      name, output, number = text.split(":")
      source, port = inner[name], int(number)
      for argument in (source.definition or self._library[source.op].signature).output_arg:
        if argument.name == output:
          break
        port += len(source.types_of(argument))
      return Ref(source.name, port)

    for each in function.node_def:
      inner[each.name].inputs = [resolve(text) for text in each.input if text[0] != "^"]
      self._add(inner[each.name])
    for port, argument in enumerate(function.signature.output_arg):
      self._same[Ref(node.name, port)] = resolve(function.ret[argument.name])

  def _cut_off(self, ref: Ref, name: str) -> Ref:
    """In a metagraph, the receiver's inputs may be the very outputs of the sender."""
    dtype = tf.compat.v1.AttrValue(type=self.dtype(self._original(ref)).as_datatype_enum)
    self.nodes[name] = Node(name, "Placeholder", {"dtype": dtype}, [])
    self._same[ref] = Ref(name)
    return Ref(name)

  def _skip_copies(self) -> None:
    pivots = {name for name, node in self.nodes.items() if node.op in ("Identity", "Merge") and any(
        source.op == ("Switch" if node.op == "Identity" else "Enter")
        for ref in node.inputs if (source := self.nodes.get(ref.node)))}
    # The optimizer of TensorFlow 1 moves a constant into a loop, and ties it to its `Enter`.
    pivots |= {name for name, node in self.nodes.items() if node.op == "Enter"}
    for name, node in self.nodes.items():
      node.anchors = [anchor for anchor in node.anchors if anchor in pivots]
      if node.op in _COPIES and name not in pivots and not node.anchors:
        for port, ref in enumerate(node.inputs):
          self._same.setdefault(Ref(name, port), ref)
    self.nodes = {name: node for name, node in self.nodes.items()
                  if node.op not in _COPIES or Ref(name) not in self._same}
    for node in self.nodes.values():
      node.inputs = list(map(self._original, node.inputs))

  def _original(self, ref: Ref) -> Ref:
    while ref in self._same:
      ref = self._same[ref]
    return ref
