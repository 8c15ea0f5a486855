"""The decoder of a pyramid."""

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from tfc_inference.format import container
from tfc_inference.models import base_decoder, weights
from tfc_inference.models.pyramid import adaptation as adaptation_lib
from tfc_inference.models.pyramid import architecture, context
from tfc_inference.networks import arithmetic, fixed_point, gaussians, tiles
from tfc_inference.networks.backends import Array

# From a fixed-point mean, if any, and a log-scale: the symbol to count from, and the table.
Locator = Callable[[Array | None, Array], tuple[Array | None, Array]]


class SymbolCoder:
  """Codes the first groups of channels. Inside, an array has a row for each position."""

  def __init__(self, model: context.ContextModel, ops: arithmetic.Integers, locate: Locator):
    self._model = model
    self._ops = ops
    self._backend = ops.backend
    self._locate = locate

  def parts(self, groups: Sequence[Array]) -> Iterator[tuple[Array, Array]]:
    """What a range encoder is given for int32 `[1, rows, columns, channels]`: symbols, tables."""
    state, (_, rows, columns, _) = None, self._backend.shape(groups[0])
    for index, (model, group) in enumerate(zip(self._model.groups, groups, strict=False)):
      symbols = self._flat(group)
      summary = self._flat(self._in_tiles(functools.partial(model.summarize, self._ops), group))
      for each in context.in_order(self._backend, rows, columns, model.group.scales):
        origins, tables = self._predict(model, each, state, symbols, summary)
        yield each.pick(symbols) - origins, tables
      if index + 1 < len(groups):
        state = self._advance(model, state, summary, rows, columns)

  def decode(self, reader: Any, rows: Array, columns: Array, count: int) -> Array:
    """The first `count` groups, side by side."""
    backend, state, groups = self._backend, None, []
    for index, model in enumerate(self._model.groups[:count]):
      symbols = backend.zeros([rows * columns, model.group.channels], "int32")
      summary = backend.zeros([rows * columns, model.group.summary], "float64")
      for each in context.in_order(backend, rows, columns, model.group.scales):
        origins, tables = self._predict(model, each, state, symbols, summary)
        symbols = each.put(symbols, origins + reader.read(tables))
        # After the very last pass, nothing reads the summary.
        if index + 1 < count or each.number < 2 * model.group.scales:
          summary = each.put(summary, self._summarize(model, each, symbols))
      groups.append(symbols)
      if index + 1 < count:
        state = self._advance(model, state, summary, rows, columns)
    return reader.finish(self._as_image(backend.concat(groups, -1), rows, columns))

  def _summarize(self, model: context.GroupModel, whole: context.Pass, symbols: Array) -> Array:
    return self._backend.concat(self._backend.each(
        lambda piece: model.summarize(self._ops, piece.pick(symbols)), whole.pieces()), 0)

  def _predict(self, model: context.GroupModel, whole: context.Pass, state: Array | None,
               symbols: Array, summary: Array) -> tuple[Array, Array]:
    """For each symbol of the pass: the one to count from, and the table."""
    origins, tables = zip(*self._backend.each(
        lambda piece: self._locate(*model.predict(self._ops, state, symbols, summary, piece)),
        whole.pieces()), strict=True)
    return (self._backend.concat(origins, 0) if model.group.has_mean else 0,
            self._backend.concat(tables, 0))

  def _advance(self, model: context.GroupModel, state: Array | None, summary: Array,
               rows: Array, columns: Array) -> Array:
    inputs = (None if x is None else self._as_image(x, rows, columns) for x in (state, summary))
    return self._flat(self._in_tiles(functools.partial(model.advance, self._ops), *inputs))

  def _in_tiles(self, function: Callable[..., Array], *inputs: Array | None) -> Array:
    return tiles.apply(function, inputs, tiles.STRIDE, tiles.STRIDE, tiles.STRIDE)

  def _flat(self, x: Array) -> Array:
    return self._backend.reshape(x, [-1, x.shape[-1]])

  def _as_image(self, x: Array, rows: Array, columns: Array) -> Array:
    return self._backend.reshape(x, [1, rows, columns, x.shape[-1]])


class Decoder(base_decoder.Decoder):
  """There is one latent, y, whose channels are the trunk's and then the details.

  Where the details are all zero, y and the file may end before them: a file's first string is
  the number of groups that it holds. If the architecture `adapts`, an `Adaptation` may follow that.
  """

  string_counts = {  # noqa: RUF012
      container.Kind.PLAIN: 2, container.Kind.LOSSLESS: 1, container.Kind.EXACT: 1,
      container.Kind.SCREEN: 1, container.Kind.MIXED: 3, container.Kind.LOSSLESS_16: 1}

  def __init__(self, source: weights.Weights, arrays: Mapping[str, Array] | None = None):
    super().__init__(source, arrays)
    self.architecture = architecture.Architecture.from_dict(source.config.architecture or {})
    self.receptive_field = self.architecture.receptive_field
    self.floats = {name: self.backend.cast(array, "float32") for name, array in self.arrays.items()
                   if not name.startswith(("context/", "y_", "index_", "magnitudes"))}
    self.ends = list(itertools.accumulate(self.architecture.context.sizes))
    self._kernels: dict[object, Array] = {}

  def float_ops(self, rate_index: Array, dtype: Any = "float32",
                floats: Mapping[str, Array] | None = None) -> arithmetic.Floats:
    """Returns the float arithmetic at one rate index, or at one for each image."""
    backend = self.backend
    level = backend.cast(backend.cast(rate_index, "float32") / container.INDEXES_PER_LEVEL,
                         "float32")
    if len(level.shape):
      level = level[:, None, None, None]
    levels = backend.cast(backend.arange(len(self.weights.config.lambdas)), "float32")
    shares = backend.relu(1 - backend.absolute(level - levels))
    return arithmetic.Floats(floats or self.floats,
                             lambda table: backend.total(shares[..., None] * table, -2), dtype)

  def synthesize(self, y: Array, rate_index: Array) -> Array:
    return self.architecture.synthesize(self.float_ops(rate_index), self.backend.cast(y, "float32"))

  def decode_pixels(self, strings: Sequence[Array], size: base_decoder.Size,
                    rate_index: Array) -> Array:
    y = self.decode_latents(strings, size, rate_index)
    if not self.architecture.adapts:
      return self.pixels(y, size, rate_index)
    return self.draw(y, size, rate_index, self.backend.cut(strings[0], 1)[1])

  def blocks(self, y: np.ndarray, size: base_decoder.Size, rate_index: int) -> np.ndarray:
    """Returns the synthesis's float pixels as `[1, rows of y, columns of y, 16 * 16 * 3]`."""
    return tiles.apply(
        lambda y: self.backend.space_to_depth(self.synthesize(y, rate_index), tiles.STRIDE), y,
        tiles.STRIDE, tiles.STRIDE, self.receptive_field)

  def draw(self, latents: Array, size: base_decoder.Size, rate_index: Array, string: Array,
           are_blocks: bool = False) -> Array:
    """The uint8 RGB image, from int32 y or its `blocks`, and an adaptation's string or b""."""
    backend, shape = self.backend, self.shape_of(size)
    # A graph holds one synthesis for all files.
    adaptation = backend.branch(
        string != b"",
        lambda: adaptation_lib.read(self.y_tables.reader(string), self.table_index, *shape),
        lambda: adaptation_lib.Adaptation.none(backend, *shape))
    unit = self.float_ops(rate_index).row("unit")

    def on_tile(field: Array, x: Array) -> Array:
      x = backend.depth_to_space(x, tiles.STRIDE) if are_blocks else self.synthesize(x, rate_index)
      return backend.to_pixels(adaptation.apply(x, field, unit))

    return tiles.apply(on_tile, (adaptation.field(*shape), latents), tiles.STRIDE, 1,
                       self.architecture.adapted_receptive_field)[0, :size[0], :size[1]]

  def shape_of(self, size: base_decoder.Size) -> list[Array]:
    """The rows and columns of y."""
    return [base_decoder.positions_along(self.backend.maximum(side, architecture.LEAST_SIDE),
                                         tiles.STRIDE)
            for side in (size[0], size[1])]

  @property
  def table_index(self) -> gaussians.TableIndex:
    return gaussians.TableIndex(self.arrays["y_counts"])

  def coder(self, rate_index: Array) -> SymbolCoder:
    # Making the kernels takes longer than coding a small image. A graph's cannot outlive it.
    ops = arithmetic.Integers(
        self.arrays, functools.cache(lambda name: self.between_levels(name, rate_index)),
        self._kernels if self.backend.is_eager() else {})
    return SymbolCoder(self.architecture.context, ops, self.locate)

  def locate(self, mean: Array | None, log_scale: Array) -> tuple[Array | None, Array]:
    """The model's `Locator`."""
    offset = self.backend.cast(self.arrays["index_offset"], "float64")
    indexes = self.nearest_scale(fixed_point.clip(log_scale) + offset)
    if mean is None:
      return None, self.table_index.centred(indexes)
    return self.table_index.locate(fixed_point.clip(mean), indexes)

  def decode_latents(self, strings: Sequence[Array], size: base_decoder.Size,
                     rate_index: Array) -> Array:
    """The int32 symbols. In a graph they have all channels, and otherwise the file's."""
    backend, (rows, columns) = self.backend, self.shape_of(size)
    held = backend.cut(strings[0], 1)[0] if self.architecture.adapts else strings[0]
    fewest, most = self.ends.index(self.architecture.levels[-1].channels) + 1, len(self.ends)
    tables = self.y_tables

    def decode(count: int) -> Array:
      string = backend.require(held == bytes([count]), strings[1])
      y = self.coder(rate_index).decode(tables.reader(string), rows, columns, count)
      missing = 0 if backend.is_eager() else self.ends[-1] - y.shape[-1]
      return backend.pad(y, [[0, 0]] * 3 + [[0, missing]]) if missing else y

    return backend.branch(held == bytes([most]), lambda: decode(most), lambda: decode(fewest))
