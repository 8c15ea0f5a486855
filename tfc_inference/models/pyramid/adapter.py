"""The encoder's side of an `Adaptation`: finds one, writes it, and shows what it does."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from tfc_inference.format import container
from tfc_inference.models.pyramid import (
  adaptation,
  angles,
  architecture,
  codec,
  colour_rotation,
  wiener,
  wiener_fit,
)
from tfc_inference.models.pyramid.adaptation import Adaptation
from tfc_inference.networks import numpy_backend, tiles
from tfc_inference.search import interface
from tfc_inference.tf_runtime import tf

# The share of the bits that `angles.bits` must promise, for a turn to be tried on the networks.
_WORTH_A_TRY = .002
# About what the coder spends on a symbol that lies outside its table.
_ESCAPE_BITS = 32
# How far `colours.turn_back` looks, which is further than the filter.
_ROTATION_RADIUS = 3 * colour_rotation.RADIUS


class Adapter:
  """For the pictures of one size. *Blocks* are float pixels, folded to the positions of y."""

  def __init__(self, model: interface.Model, size: tuple[int, int]):
    assert isinstance(model, codec.Codec)
    self._model = model
    self._receiver = model.receiver
    self._size = size
    self._shape = model.receiver.shape_of(size)
    self.none = Adaptation.none(numpy_backend, *self._shape)

  def turn_for(self, rgb: np.ndarray, rate_index: tf.Tensor) -> Adaptation | None:
    """The turn of the colours that looks best, unless it promises too little."""
    values = angles.coefficients(_extended(rgb[None])[0])
    step = float(self._model.step_sizes(rate_index)[-1])

    def symbols(radians: np.ndarray, unit: float) -> np.ndarray:
      return np.rint(radians / unit).astype(np.int32)

    def bits(turn: Adaptation) -> float:
      matrices = turn.field(*self._shape)[0, ..., 9:].reshape(*self._shape, 3, 3)
      turned = values @ (colour_rotation.AXES.T @ matrices.swapaxes(2, 3) @ colour_rotation.AXES)
      return angles.bits(turned, step) + 8 * len(self.string(turn))

    whole = symbols(angles.of_whole(values, step), adaptation.WHOLE_UNIT)
    grid = angles.of_grid(values, whole * np.float32(adaptation.WHOLE_UNIT), step)
    turns = [self.none._replace(whole=whole, grid=each)
             for each in (self.none.grid, symbols(grid, adaptation.GRID_UNIT))]
    costs = list(map(bits, turns))
    is_promising = min(costs) < (1 - _WORTH_A_TRY) * angles.bits(values, step)
    return turns[np.argmin(costs)] if is_promising else None

  def with_filter(self, turn: Adaptation, blocks: np.ndarray, rgb: np.ndarray, prices: np.ndarray,
                  rate_index: tf.Tensor) -> Adaptation | None:
    """Adds the filter that brings `blocks` nearest to `rgb`, if one pays for its bits.

    `prices` are the bits of a squared error in each pixel.
    """
    field, images = self.fields([turn]), _extended(rgb[None])
    limit = wiener.LIMIT * self._receiver.float_ops(int(rate_index)).row("unit")

    def squares(top: int, bottom: int) -> wiener_fit.Squares:
      """Of one band, since a large picture's floats would take much memory."""
      start, stop = max(top - _ROTATION_RADIUS, 0), bottom + _ROTATION_RADIUS
      rows = slice(start // tiles.STRIDE, stop // tiles.STRIDE)
      pixels, wanted = numpy_backend.depth_to_space(blocks[:, rows],
                                                    tiles.STRIDE), images[:, start:stop]
      errors = self.turned_back(wanted, field[:, rows]) - pixels
      # The decoder clips, so a pixel that is saturated may well be right.
      errors[((wanted == 0) | (wanted == 255)).any(-1)] = 0
      own, paid = prices[top:bottom], np.zeros(pixels.shape[1:3])
      paid[top - start:top - start + len(own), :own.shape[1]] = own
      return wiener_fit.squares(pixels, errors, paid, limit)

    bands = itertools.starmap(squares, tiles.spans(images.shape[1], tiles.SIDE))
    whole = wiener_fit.Squares(*(np.sum(parts, 0) for parts in zip(*bands, strict=True)))
    return wiener_fit.best(whole, self._bits, turn)

  def fields(self, turns: Sequence[Adaptation | None]) -> np.ndarray:
    """The `colours.field` of each picture of a batch."""
    return np.concatenate([(each or self.none).field(*self._shape) for each in turns])

  def turned_back(self, images: np.ndarray, fields: np.ndarray) -> np.ndarray:
    """The float pixels that the networks must code, for the fields to turn them into `images`."""
    def on_tile(field: np.ndarray, blocks: np.ndarray) -> np.ndarray:
      pixels = numpy_backend.depth_to_space(blocks, tiles.STRIDE).astype(np.float32)
      return colour_rotation.turn_back(pixels, field)

    return tiles.apply(on_tile,
                       (fields, numpy_backend.space_to_depth(_extended(images), tiles.STRIDE)),
                       tiles.STRIDE, 1, _ROTATION_RADIUS)

  def blocks(self, latents: interface.Latents, rate_index: tf.Tensor) -> np.ndarray:
    """What the synthesis makes of one picture's latents."""
    synthesis = self._model.synthesis()
    return np.asarray(tiles.apply(
        lambda y: tf.nn.space_to_depth(synthesis(tf.round(y), rate_index, None), tiles.STRIDE),
        latents[0], tiles.STRIDE, tiles.STRIDE, self._model.receptive_field))

  def picture(self, blocks: np.ndarray, rate_index: tf.Tensor,
              adaptation: Adaptation) -> np.ndarray:
    """What their file would decode to."""
    with numpy_backend.coding(self._size[0] * self._size[1]):
      return self._receiver.adapted(
          functools.partial(numpy_backend.depth_to_space, factor=tiles.STRIDE),
          blocks, self._size, int(rate_index), adaptation)

  def file(self, data: bytes, adaptation: Adaptation) -> bytes:
    """The same file with this adaptation."""
    header, (first, *others), extras = container.unseal(data)
    return self._model.write_strings(
        container.Kind(header.kind), [first[:1] + self.string(adaptation), *others], self._size,
        header.rate_index, extras)

  def string(self, adaptation: Adaptation) -> bytes:
    if not any(map(np.any, adaptation)):
      return b""
    spreads = [self._bits[:, each.ravel() - wiener_fit.SYMBOLS[0]].sum(1).argmin()
               for each in adaptation[2:]]
    return self._model.decoder.y_tables.encode_parts(
        adaptation.parts(self._receiver.family, spreads)).numpy()

  @functools.cached_property
  def _bits(self) -> np.ndarray:
    """Of each of `taps.SYMBOLS` under each spread."""
    tables = self._receiver.y_tables
    own = self._receiver.family.centred(
        np.array(adaptation.SPREADS)[:, None] * adaptation.SPREAD_UNIT)
    places = wiener_fit.SYMBOLS - tables.lowest[own]
    is_inside = (places >= 0) & (places < tables.sizes[own])
    return np.where(is_inside, tables.bits[tables.starts[own] + places * is_inside], _ESCAPE_BITS)


def _extended(images: np.ndarray) -> np.ndarray:
  return interface.extend(images, tiles.STRIDE, architecture.LEAST_SIDE).numpy()
