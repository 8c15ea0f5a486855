"""Walks through a pyramid's symbols, pass by pass, in exact integer arithmetic."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from tfc_inference.models.pyramid import context, passes
from tfc_inference.networks import arithmetic, tiles
from tfc_inference.networks.backends import Array

# From a fixed-point mean, if any, and a log-scale: the symbol to count from, and the table.
Locator = Callable[[Array | None, Array], tuple[Array | None, Array]]


class Coder:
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
      for each in passes.in_order(self._backend, rows, columns, model.group.scales):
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
      for each in passes.in_order(backend, rows, columns, model.group.scales):
        origins, tables = self._predict(model, each, state, symbols, summary)
        symbols = each.put(symbols, origins + reader.read(tables))
        # After the very last pass, nothing reads the summary.
        if index + 1 < count or each.number < 2 * model.group.scales:
          summary = each.put(summary, self._summarize(model, each, symbols))
      groups.append(symbols)
      if index + 1 < count:
        state = self._advance(model, state, summary, rows, columns)
    return reader.finish(self._as_image(backend.concat(groups, -1), rows, columns))

  def _summarize(self, model: context.GroupModel, whole: passes.Pass, symbols: Array) -> Array:
    return self._backend.concat(self._backend.each(
        lambda piece: model.summarize(self._ops, piece.pick(symbols)), whole.pieces()), 0)

  def _predict(self, model: context.GroupModel, whole: passes.Pass, state: Array | None,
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
