"""The range decoders in a graph: where they are, what a symbol costs, and how to encode."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from tfc_inference import errors
from tfc_inference.models.tfc_graphs import flow, thresholds
from tfc_inference.models.tfc_graphs import graph as graph_lib
from tfc_inference.tf_runtime import tf, tfc

# How far past the widest table the escape codes are listed. From there the rate goes on rising.
_SPARE = 16
_BITS_PER_STEP_BEYOND = .05
Ref = graph_lib.Ref


def rows_of(lookup: np.ndarray) -> list[np.ndarray]:
  """The masses in the `lookup` of TFC 2: each table is a precision, and then its sums."""
  numbers, rows, start = lookup.ravel(), [], 0
  while start < len(numbers):
    total = 1 << abs(int(numbers[start]))
    end = start + 1 + int(np.argmax(numbers[start + 1:] == total))
    masses = np.diff(numbers[start + 1:end + 1]) / total
    # A positive precision means that there is no escape code.
    rows.append(masses if numbers[start] < 0 else np.append(masses, 0.))
    start = end + 1
    while start < len(numbers) and numbers[start] == total:
      start += 1
  return rows


class Tables:
  """The bits of every symbol under every table."""

  def __init__(self, rows: Sequence[np.ndarray], lowest: np.ndarray, digit_bits: int | None):
    """Takes the masses of each table, of which the last is the escape code's.

    Args:
      rows: Those masses.
      lowest: The first symbol of each table.
      digit_bits: The size of the digits that follow an escape in TFC 1. TFC 2 has a gamma code.
    """
    self.count = len(rows)
    self._first = int(min(lowest)) - _SPARE
    symbols = np.arange(self._first, max(lowest + list(map(len, rows))) + _SPARE)
    self._width = len(symbols)
    bits = []
    for masses, start in zip(rows, lowest, strict=True):
      own, escape = -np.log2(np.maximum(masses, 2. ** -60)), len(masses) - 1
      place = symbols - start
      past = np.maximum(np.maximum(-place, place - escape + 1), 1)
      if digit_bits is None:
        extra = 2 * np.floor(np.log2(past)) + 2
      else:
        coded = 2 * past - np.where(place < 0, 1, 2)
        extra = digit_bits * (1 + np.ceil(np.log2(coded + 1) / digit_bits))
      bits.append(np.where((place >= 0) & (place < escape), own[np.clip(place, 0, escape)],
                           own[escape] + extra))
    self._bits = tf.constant(np.concatenate(bits), tf.float32)

  def bits(self, symbols: tf.Tensor, tables: tf.Tensor,
           places: Sequence[tuple[tf.Tensor, int, int]] = ()) -> tf.Tensor:
    """Exact for integers, and interpolated between them.

    Args:
      symbols: Floats.
      tables: The int32 number of each one's table.
      places: To get a gradient for the choice of a table. For each of the coordinates that
        make up its number: the float that rounds to it, its factor, and how many values it has.
    """
    inside = tf.clip_by_value(symbols - self._first, 0., self._width - 2.)
    below = tf.stop_gradient(tf.floor(inside))
    share = inside - below
    column = tf.cast(below, tf.int32)

    def under(tables: tf.Tensor, share: tf.Tensor) -> tf.Tensor:
      start = tables * self._width + column
      lower = tf.gather(self._bits, start)
      return lower + share * (tf.gather(self._bits, start + 1) - lower)

    bits = under(tables, share) + _BITS_PER_STEP_BEYOND * tf.abs(symbols - self._first - inside)
    for place, factor, count in places:
      own = tables // factor % count
      down, up = tf.minimum(own, 1), tf.minimum(count - 1 - own, 1)
      fixed = tf.stop_gradient(share)
      slope = ((under(tables + factor * up, fixed) - under(tables - factor * down, fixed))
               / tf.cast(tf.maximum(down + up, 1), tf.float32))
      bits += slope * (place - tf.stop_gradient(place))
    return bits


class UnrefinableError(errors.Error):
  """A decoder that a search cannot work with. The message is the cause alone."""


@dataclasses.dataclass(frozen=True, eq=False)
class Coder:
  """One call of an entropy model's `decompress`.

  Attributes:
    strings: What it reads.
    symbols: The integers that it hands over.
    index: Their tables, or None if each channel has its own.
    tables: The rate of each symbol.
    encode: From the symbols, the index and the shape of the strings to the strings.
    coordinates: What the index is made of. If there are several, the last axis lists them.
    factors: Of each coordinate in the index.
    levels: What makes the index of the coordinates, if those are scales.
  """

  strings: Ref
  symbols: Ref
  index: Ref | None
  tables: Tables
  encode: Callable[[tf.Tensor, tf.Tensor | None, tf.TensorShape], tf.Tensor]
  coordinates: Ref | None = None
  factors: tuple[int, ...] = (1,)
  levels: thresholds.Thresholds | None = None


def find(graph: graph_lib.Graph) -> list[Coder]:
  """The graph's range decoders, in an order in which they can run."""
  varying = graph.varying()

  def constant(ref: Ref) -> tf.Tensor:
    if ref.node in varying:
      raise UnrefinableError("its coding tables are computed for each image")
    value = graph.constant(ref)
    return (tf.raw_ops.ReadVariableOp(resource=value, dtype=tf.int32)
            if value.dtype == tf.resource else value)

  readers = {"EntropyDecodeIndex": _of_tfc_2, "EntropyDecodeChannel": _of_tfc_2,
             "UnboundedIndexRangeDecode": _of_tfc_1}
  found = [readers[node.op](graph, node, constant)
           for node in graph.upstream(graph.outputs) if node.op in readers]
  return sorted(found, key=lambda coder: len(graph.upstream([coder.symbols])))


def _of_tfc_2(graph: graph_lib.Graph, node: graph_lib.Node,
              constant: Callable[[Ref], tf.Tensor]) -> Coder:
  start = graph[node.inputs[0]]
  if start.op != "CreateRangeDecoder":
    raise UnrefinableError("it decodes several tensors from one string")
  lookup = constant(start.inputs[1])
  rows = rows_of(lookup.numpy())
  index = node.inputs[1] if node.op == "EntropyDecodeIndex" else None
  symbols, lowest = Ref(node.name, 1), tf.zeros([len(rows)], tf.int32)
  for reader in graph.readers(symbols):
    if reader.op in ("Add", "AddV2"):
      offsets, = set(reader.inputs) - {symbols}
      is_gathered = index is not None and "Gather" in graph[offsets].op
      lowest += tf.reshape(constant(graph[offsets].inputs[0] if is_gathered else offsets), [-1])
      symbols = Ref(reader.name)
      break

  def encode(values: tf.Tensor, numbers: tf.Tensor | None, shape: tf.TensorShape) -> tf.Tensor:
    handle = tfc.create_range_encoder(shape, lookup)
    if numbers is None:
      handle = tfc.entropy_encode_channel(handle, values - lowest)
    else:
      handle = tfc.entropy_encode_index(handle, numbers, values - tf.gather(lowest, numbers))
    return tfc.entropy_encode_finalize(handle)

  return Coder(start.inputs[0], symbols, index, Tables(rows, lowest.numpy(), None), encode,
               *_coordinates(graph, index, constant))


def _coordinates(graph: graph_lib.Graph, index: Ref | None,
                 constant: Callable[[Ref], tf.Tensor]) -> tuple[Ref | None, tuple[int, ...]]:
  """`Coder.coordinates` and `factors`. Several parameters make an index by a dot product."""
  if index is not None and (node := graph[index]).op == "Reshape":
    product = graph[node.inputs[0]]
    if product.op == "MatMul" and flow.last_rounding(graph, product.inputs[0]):
      return product.inputs[0], tuple(constant(product.inputs[1]).numpy().ravel().tolist())
  return index, (1,)


def _of_tfc_1(graph: graph_lib.Graph, node: graph_lib.Node,
              constant: Callable[[Ref], tf.Tensor]) -> Coder:
  """A range decoder of TFC 1, whose entropy models decode in a loop over the batch."""
  def before_loop(ref: Ref) -> Ref:
    if graph[ref].op == "TensorArrayReadV3":
      return graph[before_loop(graph[ref].inputs[2])].inputs[2]
    return graph[ref].inputs[0] if graph[ref].op == "Enter" else ref

  def table(ref: Ref) -> tf.Tensor:
    if graph[ref].op == "Const":  # It may be tied to the loop.
      return tf.constant(tf.make_ndarray(graph[ref].attr["value"].tensor))
    return constant(ref)

  strings, index, *rest = map(before_loop, node.inputs)
  sums, lengths, lowest = map(table, rest)
  precision, digit_bits = node.attr["precision"].i, node.attr["overflow_width"].i
  symbols = Ref(node.name)
  for writer in graph.readers(symbols):
    if writer.op == "TensorArrayWriteV3":
      symbols = next(Ref(each.name) for each in graph.readers(before_loop(writer.inputs[0]))
                     if each.op == "TensorArrayGatherV3")

  def encode(values: tf.Tensor, numbers: tf.Tensor | None, shape: tf.TensorShape) -> tf.Tensor:
    # TFC 2 still has the operation, but does not export it.
    from tensorflow_compression.python.ops import gen_ops  # type: ignore[import-untyped]
    parts = (tf.reshape(each, [shape.num_elements(), -1])
             for each in (values, tf.broadcast_to(numbers, values.shape)))
    return tf.stack([gen_ops.unbounded_index_range_encode(*pair, sums, lengths, lowest, precision,
                                                          digit_bits)
                     for pair in zip(*parts, strict=True)])

  rows = [np.diff(row[:length]) / 2 ** precision
          for row, length in zip(sums.numpy(), lengths.numpy(), strict=True)]
  levels = thresholds.find(graph, index)
  return Coder(strings, symbols, index, Tables(rows, lowest.numpy(), digit_bits), encode,
               levels.scales if levels else index, levels=levels)
