"""How far a latent's effect goes, from the sizes of the kernels on its way."""

from collections.abc import Collection, Sequence

import numpy as np

from tfc_inference.models.tfc_graphs import decoder as decoder_lib
from tfc_inference.models.tfc_graphs import graph as graph_lib
from tfc_inference.models.tfc_graphs import replay

Ref = graph_lib.Ref
_REDUCTIONS = ("Mean", "Sum", "Max", "Min")


def pixels(decoder: decoder_lib.Decoder, roots: Sequence[Ref], starts: Collection[Ref],
           values: replay.Values, width: int) -> float:
  """From `starts` to the furthest of `roots`. `values` are those of an image of this width."""
  reaches: dict[str, float] = {}
  for node in decoder.graph.upstream(roots, starts):
    if decoder.flows[own := Ref(node.name)].all:
      reaches[node.name] = max(reaches.get(ref.node, 0) for ref in node.inputs)
      if node.op in (*replay.CONVOLUTIONS, "DepthwiseConv2dNative") and own in values:
        finer = values.get(own if node.op == "Conv2DBackpropInput" else node.inputs[0])
        kernel = decoder.replay.compute(node.inputs[1], values)
        if finer is not None:
          reaches[node.name] += max(kernel.shape[:2]) // 2 * width / finer.shape[2]
  return max((reaches.get(root.node, 0) for root in roots), default=0)


def is_global(decoder: decoder_lib.Decoder, values: replay.Values) -> bool:
  """Whether the decoder pools over the image, or attends to all of it."""
  for node in decoder.flows.order:
    if not all(decoder.flows[ref].all for ref in node.inputs[:1]) or Ref(node.name) not in values:
      continue
    if node.op in _REDUCTIONS:
      x, axes = (decoder.replay.compute(ref, values) for ref in node.inputs)
      if x.shape.rank == 4 and {1, 2} & set(np.ravel(axes) % 4):
        return True
    elif ("MatMul" in node.op or node.op == "Einsum") and all(
        decoder.flows[ref].all for ref in node.inputs):
      return True
  return False
