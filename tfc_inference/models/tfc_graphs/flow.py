"""What depends on what in a graph, and where a gradient gets through."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

from tfc_inference.models.tfc_graphs import graph as graph_lib
from tfc_inference.system import startup

Ref = graph_lib.Ref
# These only rearrange their first input.
MOVES = ("Reshape", "StridedSlice", "Slice", "Squeeze", "ExpandDims", "Transpose", "ReverseV2",
         "BroadcastTo", "Tile")
CLAMPS = ("Maximum", "Minimum", "ClipByValue")
# What each adds to a value, on average.
ROUNDINGS = {"Round": 0., "Rint": 0., "Floor": -.5, "Ceil": .5}
_OF_SHAPE = ("Shape", "ShapeN", "Size", "Rank", "ZerosLike", "OnesLike")


class Flow(NamedTuple):
  """Which sources a node's values depend on.

  Attributes:
    all: In any way.
    smooth: Along a path that has a gradient.
    broken: Along a path that has none, and the operation where it is lost.
  """

  all: frozenset[Ref] = frozenset()
  smooth: frozenset[Ref] = frozenset()
  broken: Mapping[Ref, str] = {}

  @property
  def blind(self) -> dict[Ref, str]:
    """The sources whose gradient would mislead or be missing, with the cause."""
    return dict.fromkeys(self.all - self.smooth, "a comparison") | dict(self.broken)


class Flows:
  """Follows the values of `sources` to `roots`. A dependence on a shape alone does not count."""

  def __init__(self, graph: graph_lib.Graph, sources: Collection[Ref], roots: Sequence[Ref],
               relaxed: Collection[str] = ()):
    """The nodes named in `relaxed` pass a gradient, whatever they are."""
    self.order = graph.upstream(roots, sources)
    self._sources = sources
    self._flows: dict[str, Flow] = {}
    has_loops = any(node.op == "NextIteration" for node in self.order)
    while True:
      before = dict(self._flows)
      for node in self.order:
        self._flows[node.name] = self._through(node, node.name in relaxed)
      if not has_loops or all(flow.all == before.get(name, Flow()).all
                              for name, flow in self._flows.items()):
        break

  def __getitem__(self, ref: Ref) -> Flow:
    if ref in self._sources:
      return Flow(frozenset([ref]), frozenset([ref]))
    return self._flows.get(ref.node, Flow())

  def _through(self, node: graph_lib.Node, is_relaxed: bool) -> Flow:
    flows = [flow for ref in node.inputs if (flow := self[ref]).all]
    if not flows or node.op in _OF_SHAPE:
      return Flow()
    every = frozenset().union(*(flow.all for flow in flows))
    broken = {ref: cause for flow in flows for ref, cause in flow.broken.items()}
    # A switch, as in a ReLU, or the correction of a straight-through estimate. Either is
    # harmless where a smooth path runs beside it.
    if (node.op == "Sign" or (node.op == "StopGradient" and broken)
        or all(dtype.is_bool for dtype in node.dtypes)):
      return Flow(every)
    smooth = frozenset().union(*(flow.smooth for flow in flows))
    if is_relaxed or _has_gradient(node):
      return Flow(every, smooth, broken)
    return Flow(every, frozenset(), dict.fromkeys(smooth, node.op) | broken)

  def bottlenecks(self, root: Ref) -> list[Ref]:
    """The tensors that every path from a source to `root` goes through, the earliest first."""
    front = {root}
    found: list[Ref] = []
    for node in reversed(self.order):
      if own := {ref for ref in front if ref.node == node.name}:
        found += front if len(front) == 1 else []
        front = front - own | {ref for ref in node.inputs if self[ref].all}
    return found[::-1]


def _has_gradient(node: graph_lib.Node) -> bool:
  if node.op in (*MOVES, "StopGradient"):
    return True
  if (node.op in ROUNDINGS or node.op.startswith(graph_lib.OLD_CONTROL)
      or not any(dtype.is_floating or dtype.is_complex for dtype in node.dtypes)):
    return False
  try:
    ops = startup.import_tensorflow("tensorflow.python.framework.ops")
    return ops.gradient_registry.lookup(node.op) is not None
  except LookupError:
    return False


def last_rounding(graph: graph_lib.Graph, root: Ref) -> dict[str, float]:
  """The nodes at the end of `root` that only round, clip and rearrange a float.

  With each comes what it adds on average, so that the float can stand in for the result.
  """
  chain = list(_last_steps(graph, root))
  if not graph.dtype(chain[-1].inputs[0] if chain else root).is_floating:
    return {}
  shifts = dict.fromkeys((node.name for node in chain), 0.)
  for node in reversed(chain):
    if node.op in ROUNDINGS or node.dtypes[0].is_integer:
      # A cast rounds down what is not negative. Later roundings change nothing.
      shifts[node.name] = ROUNDINGS.get(node.op, -.5)
      break
  return shifts


def _last_steps(graph: graph_lib.Graph, ref: Ref) -> Iterator[graph_lib.Node]:
  while (node := graph[ref]).op in (*MOVES, *CLAMPS, *ROUNDINGS, "Cast"):
    if graph[node.inputs[0]].op == "Const":
      return
    yield node
    ref = node.inputs[0]
