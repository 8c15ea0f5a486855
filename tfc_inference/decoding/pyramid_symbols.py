"""Range-codes a pyramid's symbols, pass by pass, in exact integer arithmetic."""

import functools
from collections.abc import Callable, Iterator, Sequence

import tensorflow as tf

from tfc_inference.inference import family
from tfc_inference.networks import arithmetic, fixed_point, tiles
from tfc_inference.networks.pyramid import context, passes
from tfc_inference.tf_runtime import range_coding

# From a fixed-point log-scale and perhaps a mean: the symbol to count from, and the table.
Locator = Callable[..., tuple[tf.Tensor, tf.Tensor]]


class Coder:
  """Codes the first groups of channels, as int32 `[1, rows, columns, channels]` each."""

  def __init__(self, model: context.ContextModel, ops: arithmetic.Integers,
               tables: range_coding.Tables, locate: Locator):
    self._model = model
    self._ops = ops
    self._tables = tables
    self._locate = locate

  def encode(self, groups: Sequence[tf.Tensor]) -> tf.Tensor:
    return self._tables.encode_parts(self._parts(groups))

  def _parts(self, groups: Sequence[tf.Tensor]) -> Iterator[tuple[tf.Tensor, tf.Tensor]]:
    state = None
    for index, (model, symbols) in enumerate(zip(self._model.groups, groups, strict=False)):
      summary = self._in_tiles(functools.partial(model.summarize, self._ops), symbols)
      for each in passes.in_order(tf.shape(symbols)[1:3], model.group.scales):
        origins, tables = self._predict(model, each, state, symbols, summary)
        yield each.pick(symbols) - origins, tables
      if index + 1 < len(groups):
        state = self._in_tiles(functools.partial(model.advance, self._ops), state, summary)

  def decode(self, string: tf.Tensor, rows: tf.Tensor, columns: tf.Tensor,
             count: int) -> tf.Tensor:
    """The first `count` groups, side by side."""
    reader = range_coding.Reader(self._tables, string)
    state = None
    groups: list[tf.Tensor] = []
    for model in self._model.groups[:count]:
      symbols = tf.zeros([1, rows, columns, model.group.channels], tf.int32)
      summary = tf.zeros([1, rows, columns, model.group.summary], tf.float64)
      for each in passes.in_order(tf.stack([rows, columns]), model.group.scales):
        origins, tables = self._predict(model, each, state, symbols, summary)
        symbols = each.put(symbols, origins + reader.read(tables))
        summary = each.put(summary, tf.concat(
            [model.summarize(self._ops, piece.pick(symbols)) for piece in each.pieces()], 0))
      groups.append(symbols)
      if len(groups) < count:
        state = self._in_tiles(functools.partial(model.advance, self._ops), state, summary)
    with tf.control_dependencies([reader.check_end()]):
      return tf.concat(groups, -1)

  def _predict(self, model: context.GroupModel, whole: passes.Pass, state: tf.Tensor | None,
               symbols: tf.Tensor, summary: tf.Tensor) -> list[tf.Tensor]:
    """For each symbol of the pass: the one to count from, and the table."""
    located = []
    for piece in whole.pieces():
      mean, log_scale = model.predict(self._ops, state, symbols, summary, piece)
      located.append(self._locate(*(fixed_point.clip(x) for x in (log_scale, mean)
                                    if x is not None)))
    return [tf.concat(parts, 0) for parts in zip(*located, strict=True)]

  def _in_tiles(self, function: Callable[..., tf.Tensor], *inputs: tf.Tensor | None) -> tf.Tensor:
    return tiles.apply(function, inputs, family.STRIDE, family.STRIDE, family.STRIDE)
