"""A model's decoder, cut where its range decoders hand over their symbols."""

import functools
import itertools
from collections.abc import Callable, Collection, Sequence

import numpy as np

from tfc_inference.models.tfc_graphs import coders, flow, programs, replay
from tfc_inference.models.tfc_graphs import graph as graph_lib
from tfc_inference.tf_runtime import determinism, tf

Ref = graph_lib.Ref
Rounder = Callable[[coders.Coder, tf.Tensor], tf.Tensor]
_REDUCTIONS = ("Mean", "Sum", "Max", "Min")


class Decoder:
  """A latent is a coder's symbols as floats, plus the mean that earlier ones predict, if any.

  Attributes:
    graph: The decoder's.
    coders: In the order in which they run.
    flows: From their symbols.
    pixels: The result.
    held: The coders whose symbols must stay as they are, with the operation that has no gradient.
    checksums: For each argument that is only compared with the symbols, what it must equal.
    replay: Computes any part.
  """

  def __init__(self, program: programs.Program):
    self._program = program
    self.graph = graph = program.receiver.graph
    self.coders = coders.find(graph)
    self.pixels = graph.outputs[0]
    roots = [self.pixels, *(each.coordinates for each in self.coders if each.coordinates)]
    ends = [flow.last_rounding(graph, root) for root in roots]
    shifts = {name: shift for end in ends for name, shift in end.items()}
    strings = {ref for ref in graph.inputs if graph.dtype(ref) == tf.string}
    self.flows = flow.Flows(graph, {*strings, *(each.symbols for each in self.coders)}, roots,
                            shifts)
    if not self.coders or any(self.flows[root].all & strings for root in roots):
      reader = next((node.op for node in self.flows.order if node.op not in flow.MOVES
                     and self.flows[Ref(node.name)].all & strings), "nothing")
      raise coders.UnrefinableError(f"a string is read by {reader}, and not by one of TFC's "
                                    "range decoders outside a loop or a branch")
    blind: dict[Ref, str] = {}
    for root, end in zip(roots, ends, strict=True):
      is_float = end or graph.dtype(root).is_floating
      blind |= ({} if is_float else dict.fromkeys(self.flows[root].all, "integer arithmetic")
                ) | self.flows[root].blind
    self.held = {each: blind[each.symbols] for each in self.coders if each.symbols in blind}
    if len(self.held) == len(self.coders):
      raise coders.UnrefinableError(
          f"its decoder has no gradient at {self.held[self.coders[-1]]}")
    self.replay = replay.Replay(graph, shifts, ends[0], self.flows)
    self._means = {each: mean for each in self.coders
                   if each not in self.held and (mean := self._mean_of(each))}
    self.checksums = self._checksums()

  def _mean_of(self, coder: coders.Coder) -> Ref | None:
    """What is added to the symbols at once, as `loc` is."""
    ref = coder.symbols
    for expected in (("Cast",), ("Add", "AddV2")):
      readers = [node for node in self.graph.readers(ref) if self.flows[Ref(node.name)].all]
      if len(readers) != 1 or readers[0].op not in expected:
        return None
      others, ref = set(readers[0].inputs) - {ref}, Ref(readers[0].name)
    earlier = {each.symbols for each in self.coders[:self.coders.index(coder)]}
    return next((mean for mean in others if self.flows[mean].all and self.needs_only(mean, earlier)
                 ), None)

  def needs_only(self, ref: Ref, given: set[Ref]) -> bool:
    """Whether `ref` follows from `given` and the file's numbers, without any range decoder."""
    decoders = {self.graph[each.symbols] for each in self.coders}
    return decoders.isdisjoint(self.graph.upstream([ref], given))

  def _checksums(self) -> dict[int, Ref]:
    graph, found = self.graph, {}
    symbols = {each.symbols for each in self.coders}
    used = {ref for node in graph.upstream(graph.outputs) for ref in node.inputs}
    for node in graph.nodes.values():
      for stored, computed in itertools.permutations(node.inputs) if node.op == "Equal" else ():
        while graph[stored].op in flow.MOVES:
          stored = graph[stored].inputs[0]
        if (stored in graph.inputs and stored not in used
            and flow.Flows(graph, symbols, [computed])[computed].all):
          found[graph.inputs.index(stored)] = computed
    return found

  def values(self, tensors: programs.Tensors) -> replay.Values:
    """The decoder's arguments for a file, to start `walk` from. Strings may be empty."""
    return dict(zip(self.graph.inputs, self._program.arguments(tensors), strict=True))

  def walk(self, latents: Sequence[tf.Tensor], rounder: Rounder,
           values: replay.Values) -> list[tf.Tensor]:
    """Rounds the latents in turn, adds the symbols to `values`, and returns them as floats."""
    result = []
    for coder, latent in zip(self.coders, latents, strict=True):
      if coder in self.held:
        values[coder.symbols] = tf.cast(tf.round(latent), tf.int32)
      else:
        values[coder.symbols] = rounder(coder, latent - self.mean(coder, values))
      result.append(tf.cast(values[coder.symbols], tf.float32))
    return result

  def mean(self, coder: coders.Coder, values: replay.Values) -> tf.Tensor | float:
    return self.replay.compute(self._means[coder], values) if coder in self._means else 0.

  def bits(self, coder: coders.Coder, symbols: tf.Tensor, values: replay.Values) -> tf.Tensor:
    """The differentiable bits of each of a coder's symbols, after `walk` has filled `values`."""
    if coder.coordinates is None:
      return coder.tables.bits(symbols, tf.range(coder.tables.count))
    given = self.replay.compute(coder.coordinates, values)
    given = coder.levels.index(given) if coder.levels else given
    parts = [given] if coder.levels or coder.coordinates == coder.index else [
        tf.reshape(part, tf.shape(symbols)) for part in tf.unstack(given, len(coder.factors), -1)]
    is_free = self.flows[coder.coordinates].all - {each.symbols for each in self.held}
    numbers, places = 0, []
    for part, factor, end in zip(parts, coder.factors, (coder.tables.count, *coder.factors),
                                 strict=False):
      whole = tf.cast(part + .5, tf.int32) if part.dtype.is_floating else part
      numbers += factor * tf.clip_by_value(whole, 0, end // factor - 1)
      places += [(part, factor, end // factor)] if is_free else []
    return coder.tables.bits(symbols, numbers, places)

  def symbols(self, tensors: programs.Tensors) -> list[tf.Tensor]:
    """What the range decoders make of a file."""
    with determinism.process_settings():
      return self._reader(*self._program.arguments(tensors))

  @functools.cached_property
  def _reader(self) -> Callable[..., list[tf.Tensor]]:
    return self.graph.function(self.graph.inputs, [each.symbols for each in self.coders],
                               [spec.shape for spec in self._program.receiver.specs])

  @functools.cached_property
  def _chooser(self) -> Callable[..., list[tf.Tensor]]:
    """The tables must be the very ones that the decoder takes, so its own nodes choose them."""
    fetches = [ref for each in self.coders for ref in (each.strings, each.index or each.symbols)]
    return self.graph.function(
        [*self.graph.inputs, *(each.symbols for each in self.coders)],
        [*fetches, *self.checksums.values()],
        [*(spec.shape for spec in self._program.receiver.specs), *[None] * len(self.coders)])

  def tensors(self, symbols: Sequence[tf.Tensor], like: programs.Tensors) -> programs.Tensors:
    """The file of these int32 symbols, with the numbers of the file `like`."""
    # Where a label arrives tells which string a coder reads.
    labels = {place: [b"%d %d" % (place, index) for index in range(len(tensor))]
              for place, tensor in enumerate(like) if tensor.dtype == tf.string}
    labelled = [tf.constant(labels[place]) if place in labels else tensor
                for place, tensor in enumerate(like)]
    with determinism.process_settings():
      results = iter(self._chooser(*self._program.arguments(labelled), *symbols))
    written: list[tuple[bytes, bytes]] = []
    for coder, own in zip(self.coders, symbols, strict=True):
      arrived, index = next(results), next(results)
      strings = coder.encode(own, index if coder.index else None, arrived.shape)
      written += zip(np.ravel(np.array(arrived.numpy(), object)),
                     np.ravel(np.array(strings.numpy(), object)), strict=True)
    if sorted(label for label, _ in written) != sorted(itertools.chain(*labels.values())):
      raise coders.UnrefinableError("its strings are not each read once, and whole, by a decoder")
    by_label = dict(written)
    new = {place: tf.constant([by_label[each] for each in own]) for place, own in labels.items()}
    new |= {place: tf.reshape(next(results), [-1]) for place in self.checksums}
    return [new.get(place, tensor) for place, tensor in enumerate(like)]

  def is_global(self, values: replay.Values) -> bool:
    """Whether the decoder pools over the image, or attends to all of it."""
    for node in self.flows.order:
      if not all(self.flows[ref].all for ref in node.inputs[:1]) or Ref(node.name) not in values:
        continue
      if node.op in _REDUCTIONS:
        x, axes = (self.replay.compute(ref, values) for ref in node.inputs)
        if x.shape.rank == 4 and {1, 2} & set(np.ravel(axes) % 4):
          return True
      elif ("MatMul" in node.op or node.op == "Einsum") and all(
          self.flows[ref].all for ref in node.inputs):
        return True
    return False

  def receptive_field(self, roots: Sequence[Ref], starts: Collection[Ref],
                      values: replay.Values, width: int) -> float:
    """In pixels, from `starts` to the furthest root. `values` are of an image of this width."""
    radii: dict[str, float] = {}
    for node in self.graph.upstream(roots, starts):
      if self.flows[own := Ref(node.name)].all:
        radii[node.name] = max(radii.get(ref.node, 0) for ref in node.inputs)
        if node.op in (*replay.CONVOLUTIONS, "DepthwiseConv2dNative") and own in values:
          finer = values.get(own if node.op == "Conv2DBackpropInput" else node.inputs[0])
          kernel = self.replay.compute(node.inputs[1], values)
          if finer is not None:
            radii[node.name] += max(kernel.shape[:2]) // 2 * width / finer.shape[2]
    return max((radii.get(root.node, 0) for root in roots), default=0)
