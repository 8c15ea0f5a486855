"""The encoder's side of an `Adaptation`: finds one for an image, writes it, and previews it."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from tfc_inference.format import container
from tfc_inference.models.pyramid import adaptation as adaptation_lib
from tfc_inference.models.pyramid import angles, architecture, colour_rotation, wiener, wiener_fit
from tfc_inference.models.pyramid.adaptation import Adaptation
from tfc_inference.networks import numpy_backend, tiles
from tfc_inference.search import interface
from tfc_inference.tf_runtime import tf

if TYPE_CHECKING:
  from tfc_inference.models.pyramid import codec

# The share of the bits that `angles.bits` must promise, for a rotation to be tried on the networks.
_WORTH_A_TRY = .002
# About what the coder spends on a symbol that lies outside its table.
_ESCAPE_BITS = 32
# How far `colour_rotation.rotate_back` looks, which is further than the filter.
_ROTATION_RADIUS = 3 * colour_rotation.RADIUS


@dataclasses.dataclass(frozen=True)
class Adapter(interface.LatentCoder):
  """Codes an image with a colour rotation, chosen before the search, and a Wiener filter after it.

  *Blocks* are the synthesis's float pixels as `[1, rows of y, columns of y, 16 * 16 * 3]`.
  """

  model: "codec.Codec"
  rotation: Adaptation | None = None

  @functools.cached_property
  def shape(self) -> list[int]:
    """The rows and columns of y."""
    return self.model.receiver.shape_of(self.size)

  @property
  def none(self) -> Adaptation:
    return Adaptation.none(numpy_backend, *self.shape)

  @property
  def conditioning(self) -> np.ndarray:
    """The rotation's field. No rotation has one too, so that one traced search serves all."""
    return (self.rotation or self.none).field(*self.shape)

  def analyze(self, rgb: np.ndarray, rate_index: tf.Tensor) -> interface.Latents:
    images = rotated_back(rgb[None], self.conditioning) if self.rotation else rgb[None]
    return self.model.analyze(images, rate_index)

  def adapted(self, rgb: np.ndarray, rate_index: tf.Tensor) -> "Adapter | None":
    values = angles.coefficients(_extended(rgb[None])[0])
    step, axes = float(self.model.step_sizes(rate_index)[-1]), colour_rotation.AXES

    def symbols(radians: np.ndarray, unit: float) -> np.ndarray:
      return np.rint(radians / unit).astype(np.int32)

    def bits(rotation: Adaptation) -> float:
      matrices = rotation.field(*self.shape)[0, ..., 9:].reshape(*self.shape, 3, 3)
      rotated = values @ (axes.T @ matrices.swapaxes(2, 3) @ axes)
      return angles.bits(rotated, step) + 8 * len(self._string(rotation))

    whole = symbols(angles.of_whole(values, step), adaptation_lib.WHOLE_UNIT)
    grid = angles.of_grid(values, whole * np.float32(adaptation_lib.WHOLE_UNIT), step)
    rotations = [self.none._replace(whole=whole, grid=each)
                 for each in (self.none.grid, symbols(grid, adaptation_lib.GRID_UNIT))]
    costs = list(map(bits, rotations))
    is_promising = min(costs) < (1 - _WORTH_A_TRY) * angles.bits(values, step)
    return dataclasses.replace(self, rotation=rotations[np.argmin(costs)]) if is_promising else None

  def write(self, latents: interface.Latents, rate_index: tf.Tensor,
            extras: bytes) -> tuple[container.Bitstream, None]:
    plain = self.model.bitstream(latents, self.size, rate_index, extras)
    return self.with_adaptation(plain, self.rotation or self.none), None

  def preview(self, latents: interface.Latents, rate_index: tf.Tensor) -> np.ndarray:
    if not self.rotation:
      return self.model.preview(latents, rate_index, self.size)
    return self._pixels(self.blocks(latents, rate_index), rate_index, self.rotation)

  def filtered(self, latents: interface.Latents, rate_index: tf.Tensor, extras: bytes,
               rgb: np.ndarray,
               lambdas: float | np.ndarray) -> Iterator[tuple[container.Bitstream, np.ndarray]]:
    plain = self.model.bitstream(latents, self.size, rate_index, extras)
    blocks = self.blocks(latents, rate_index)
    fitted = self.with_filter(blocks, rgb, np.broadcast_to(lambdas / 3, self.size), rate_index)
    for each in filter(None, [self.rotation or self.none, fitted]):
      yield self.with_adaptation(plain, each), self._pixels(blocks, rate_index, each)

  def with_filter(self, blocks: np.ndarray, rgb: np.ndarray, lambdas: np.ndarray,
                  rate_index: tf.Tensor) -> Adaptation | None:
    """Returns the rotation with the filter that brings `blocks` nearest to `rgb`, if one pays.

    `lambdas` are `[height, width]`: the bits that a unit of squared error in one colour costs.
    """
    field, images = self.conditioning, _extended(rgb[None])
    limit = wiener.LIMIT * self.model.receiver.float_ops(int(rate_index)).row("unit")

    def squares(top: int, bottom: int) -> wiener_fit.Squares:
      """Of one band, since a large image's floats would take much memory."""
      start, stop = max(top - _ROTATION_RADIUS, 0), bottom + _ROTATION_RADIUS
      rows, wanted = slice(start // tiles.STRIDE, stop // tiles.STRIDE), images[:, start:stop]
      pixels = numpy_backend.depth_to_space(blocks[:, rows], tiles.STRIDE)
      errors = rotated_back(wanted, field[:, rows]) - pixels
      # The decoder clips, so a pixel that is saturated may well be right.
      errors[((wanted == 0) | (wanted == 255)).any(-1)] = 0
      own, paid = lambdas[top:bottom], np.zeros(pixels.shape[1:3])
      paid[top - start:top - start + len(own), :own.shape[1]] = own
      return wiener_fit.squares(pixels, errors, paid, limit)

    bands = itertools.starmap(squares, tiles.spans(images.shape[1], tiles.SIDE))
    whole = wiener_fit.Squares(*(np.sum(parts, 0) for parts in zip(*bands, strict=True)))
    return wiener_fit.best(whole, self._bits, self.rotation or self.none)

  def blocks(self, latents: interface.Latents, rate_index: tf.Tensor) -> np.ndarray:
    synthesis = self.model.synthesis()
    return np.asarray(tiles.apply(
        lambda y: tf.nn.space_to_depth(synthesis(tf.round(y), rate_index, None), tiles.STRIDE),
        latents[0], tiles.STRIDE, tiles.STRIDE, self.model.receptive_field))

  def with_adaptation(self, plain: container.Bitstream,
                      adaptation: Adaptation) -> container.Bitstream:
    count, *others = plain.strings
    return dataclasses.replace(plain, strings=[count + self._string(adaptation), *others])

  def _pixels(self, blocks: np.ndarray, rate_index: tf.Tensor,
              adaptation: Adaptation) -> np.ndarray:
    with numpy_backend.coding(self.size[0] * self.size[1]):
      return self.model.receiver.adapted(
          functools.partial(numpy_backend.depth_to_space, factor=tiles.STRIDE), blocks, self.size,
          int(rate_index), adaptation)

  def _string(self, adaptation: Adaptation) -> bytes:
    if not any(map(np.any, adaptation)):
      return b""
    spreads = [self._bits[:, each.ravel() - wiener_fit.SYMBOLS[0]].sum(1).argmin()
               for each in adaptation[2:]]
    return self.model.decoder.y_tables.encode_parts(
        adaptation.parts(self.model.receiver.table_index, spreads)).numpy()

  @functools.cached_property
  def _bits(self) -> np.ndarray:
    """`[spreads, symbols]`: the bits of each of `wiener_fit.SYMBOLS`."""
    tables = self.model.receiver.y_tables
    own = self.model.receiver.table_index.centred(
        np.array(adaptation_lib.SPREADS)[:, None] * adaptation_lib.SPREAD_UNIT)
    places = wiener_fit.SYMBOLS - tables.lowest[own]
    is_inside = (places >= 0) & (places < tables.sizes[own])
    return np.where(is_inside, tables.bits[tables.starts[own] + places * is_inside], _ESCAPE_BITS)


def rotated_back(images: np.ndarray, field: np.ndarray) -> np.ndarray:
  """Returns the float pixels that the networks must code, for `field` to rotate into `images`."""
  def on_tile(own: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    pixels = numpy_backend.depth_to_space(blocks, tiles.STRIDE).astype(np.float32)
    return colour_rotation.rotate_back(pixels, own)

  blocks = numpy_backend.space_to_depth(_extended(images), tiles.STRIDE)
  return tiles.apply(on_tile, (field, blocks), tiles.STRIDE, 1, _ROTATION_RADIUS)


def _extended(images: np.ndarray) -> np.ndarray:
  return interface.extend(images, tiles.STRIDE, architecture.LEAST_SIDE).numpy()
