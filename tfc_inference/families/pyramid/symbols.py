"""Range-codes a pyramid's symbols, pass by pass, in exact integer arithmetic."""

from collections.abc import Callable, Iterator, Sequence

import tensorflow as tf

from tfc_inference.coding import fixed_point, range_coding
from tfc_inference.families.pyramid import context
from tfc_inference.inference import family
from tfc_inference.layers import arithmetic, tiles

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
      if index:
        state = self._advance(self._model.groups[index - 1], state, groups[index - 1])
      predicted = self._predict(model, state, symbols)
      for places in _passes(model.group, symbols):
        origins, tables = self._locate_at(places, predicted)
        yield tf.gather_nd(symbols, places) - origins, tables

  def decode(self, string: tf.Tensor, rows: tf.Tensor, columns: tf.Tensor,
             count: int) -> tf.Tensor:
    """The first `count` groups, side by side."""
    reader = range_coding.Reader(self._tables, string)
    state = None
    groups: list[tf.Tensor] = []
    for index, model in enumerate(self._model.groups[:count]):
      if index:
        state = self._advance(self._model.groups[index - 1], state, groups[-1])
      symbols = tf.zeros([1, rows, columns, model.group.channels], tf.int32)
      for places in _passes(model.group, symbols):
        origins, tables = self._locate_at(places, self._predict(model, state, symbols))
        symbols = tf.tensor_scatter_nd_update(symbols, places, origins + reader.read(tables))
      groups.append(symbols)
    with tf.control_dependencies([reader.check_end()]):
      return tf.concat(groups, -1)

  def _predict(self, model: context.GroupModel, state: tf.Tensor | None,
               symbols: tf.Tensor) -> list[tf.Tensor]:
    """The log-scale, and the mean if the group has one."""
    def predict(state: tf.Tensor | None, symbols: tf.Tensor) -> tf.Tensor:
      mean, log_scale = model.predict(self._ops, state, symbols,
                                      model.summarize(self._ops, symbols))
      both = log_scale if mean is None else tf.concat([log_scale, mean], -1)
      return tf.cast(fixed_point.clip(both), tf.int32)
    return tf.split(self._in_tiles(predict, state, symbols), 1 + model.group.has_mean, -1)

  def _locate_at(self, places: tf.Tensor,
                 predicted: Sequence[tf.Tensor]) -> tuple[tf.Tensor, tf.Tensor]:
    return self._locate(*(tf.cast(tf.gather_nd(x, places), tf.float64) for x in predicted))

  def _advance(self, model: context.GroupModel, state: tf.Tensor | None,
               symbols: tf.Tensor) -> tf.Tensor:
    return self._in_tiles(
        lambda state, symbols: model.advance(self._ops, state, model.summarize(self._ops, symbols)),
        state, symbols)

  def _in_tiles(self, function: Callable[..., tf.Tensor], *inputs: tf.Tensor | None) -> tf.Tensor:
    return tiles.apply(function, inputs, family.STRIDE, family.STRIDE,
                       tiles.round_up(self._model.reach * family.STRIDE, tiles.GRID))


def _passes(group: context.Group, symbols: tf.Tensor) -> list[tf.Tensor]:
  """The places of each pass, in raster order."""
  numbers = context.passes(symbols, group.scales)[..., 0]
  return [tf.where(tf.equal(numbers, number)) for number in range(group.passes)]
