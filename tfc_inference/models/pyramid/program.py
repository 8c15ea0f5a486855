"""Records a pyramid's networks as the *program* that the C decoder runs.

Nothing of a network is spelled out here: each runs once, on `recording_backend`.
"""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from tfc_inference import errors
from tfc_inference.format import range_decoder
from tfc_inference.models import weights
from tfc_inference.models.pyramid import adaptation, context, decoder
from tfc_inference.networks import arithmetic, layer_lists, tiles
from tfc_inference.networks import recording_backend as recording
from tfc_inference.networks.recording_backend import Source, Value
from tfc_inference.system import threads

# Changes with `PROGRAM_LAYOUT` in native/program.h.
LAYOUT = 1
_ALL_TAPS = tuple(range(9))


def record(source: weights.Weights) -> np.ndarray:
  """Returns the program as uint8, or raises an `Error` for weights that C could not trust."""
  try:
    with threads.single_blas():
      return _record(decoder.Decoder(source, {
          name: array.view(recording.Constant) for name, array in source.arrays.items()}))
  except errors.Error:
    raise
  except (ArithmeticError, LookupError, TypeError, ValueError) as error:
    raise errors.damaged(f"the weights do not fit their config: {error!r}") from error


def _record(model: decoder.Decoder) -> np.ndarray:
  writer, architecture = layer_lists.Writer(), model.architecture
  _check(model)
  groups = [_group(writer, model, index) for index in range(len(architecture.groups))]
  trunk = architecture.levels[-1].channels
  floats = arithmetic.Floats(model.floats, recording.table)
  pixels = [*(architecture.synthesize(floats, recording.read(Source.SYMBOLS, channels))
              for channels in (trunk, model.ends[-1])),
            recording.depth_to_space(recording.read(Source.BLOCKS, 3 * tiles.STRIDE ** 2),
                                     tiles.STRIDE)]
  if any(each.shape != pixels[-1].shape for each in pixels):
    raise ValueError("the synthesis gives no RGB")
  tables = range_decoder.Tables(**weights.group(model.weights.arrays, "y_tables"))
  scales = np.arange(model.weights.config.num_scales)
  return writer.finish([
      LAYOUT, len(model.weights.config.lambdas), architecture.adapts, model.ends.index(trunk) + 1,
      architecture.context_width, *writer.array(groups),
      *(field for each in pixels for field in writer.network(each, is_exact=False)),
      *writer.array(np.stack([tables.starts, tables.medians, [*tables.lowest, 0, 0],
                              [*tables.sizes, 0, 0]], 1)),
      *writer.array(tables.cdf), *writer.array(tables.bits, "<f4"),
      *writer.array(model.table_index.centred(scales)),
      *writer.array(model.floats["unit"][:, 0], "<f8")])


def _check(model: decoder.Decoder) -> None:
  """What the C decoder relies on, besides the shapes of layers and the range coder's tables."""
  arrays, config = model.weights.arrays, model.weights.config
  counts = arrays["y_counts"]
  least_scales = 1 + model.architecture.adapts * adaptation.SPREADS[-1] * adaptation.SPREAD_UNIT
  if not (counts.dtype == np.int32 and least_scales <= config.num_scales == len(counts)
          and counts.min() > 0 and counts.sum(dtype=np.int64) <= len(arrays["y_tables/sizes"])):
    raise ValueError("a scale has no table")
  if len(arrays["unit"]) != len(config.lambdas):
    raise ValueError("a rate level has no unit")
  if any(group.scales not in (1, 2) or group.channels < 1 for group in model.architecture.groups):
    raise ValueError("a group has no passes")


def _group(writer: layer_lists.Writer, model: decoder.Decoder, index: int) -> list[int]:
  """Returns a `Group` of native/program.h."""
  own, width = model.architecture.context.groups[index], model.architecture.context_width
  group, network = own.group, functools.partial(writer.network, is_exact=True)
  ops = _Integers(model.arrays, lambda name: recording.table(model.arrays[name]))
  symbols = recording.read(Source.SYMBOLS, group.channels)
  summary = recording.read(Source.SUMMARY, group.summary)
  state = recording.read(Source.STATE, width) if index else None

  def sized(result: Value, channels: int) -> list[int]:
    if result.channels != channels:
      raise ValueError(f"a layer of {own.name} has the wrong width")
    return network(result)

  def predict(number: int) -> list[int]:
    origins, tables = model.locate(*own.predict(ops, state, symbols, summary, _Pass(number)))
    return sized(tables if origins is None else recording.concat([tables, origins], -1),
                 group.channels * (1 + group.has_mean))

  return [model.ends[index] - group.channels, group.channels, group.has_mean,
          *sized(own.summarize(ops, symbols), group.summary),
          *(sized(own.advance(ops, state, summary), width) if own.update else [0, 0, 0]),
          *writer.array([predict(number) for number in range(1 + 2 * group.scales)])]


def _around(x: Value, taps: tuple[int, ...], stride: int) -> Value:
  return recording.read(x.source, x.channels, taps, stride)


class _Integers(arithmetic.Integers):
  """The C decoder runs the entropy model on lists of positions, and hands it their neighbours."""

  def conv(self, layer: arithmetic.Conv, x: Value) -> Value:
    if layer.size == 1:
      return super().conv(layer, x)
    return self.conv_of_taps(layer, _ALL_TAPS, _around(x, _ALL_TAPS, 1))


@dataclasses.dataclass(frozen=True)
class _Pass:
  """The `context.Places` of the pass with this number."""

  number: int

  def pick(self, x: Value) -> Value:
    return x

  def from_earlier(self, ops: arithmetic.Integers, layers: Sequence[arithmetic.Conv], x: Value,
                   are_symbols: bool = False) -> Value:
    if not self.number:
      return recording.read(Source.ZEROS, layers[0].outputs)
    scale, taps = context.seen_by(self.number, len(layers))
    near = _around(x, taps, 2 ** scale)
    return ops.conv_of_taps(layers[scale], taps, ops.number(near) if are_symbols else near)
