"""The encoder's side of an `Adaptation`: finds one for an image, writes it, and previews it."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tfc_inference.format import container
from tfc_inference.models.pyramid import adaptation, angles, architecture, colour_rotation
from tfc_inference.models.pyramid import adaptation as adaptation_lib
from tfc_inference.models.pyramid.adaptation import Adaptation
from tfc_inference.networks import numpy_backend, tiles
from tfc_inference.search import interface
from tfc_inference.tf_runtime import devices, tf

if TYPE_CHECKING:
  from tfc_inference.models.pyramid import codec

# The share of the bits that `angles.bits` must promise, for a rotation to be tried on the networks.
_WORTH_A_TRY = .002
# About what the coder spends on a symbol that lies outside its table.
_ESCAPE_BITS = 32
# How far `colour_rotation.rotate_back` looks, which is further than the filter.
_ROTATION_RADIUS = 3 * colour_rotation.RADIUS
SYMBOLS = np.array(adaptation.SYMBOLS)
# So many pixels' features stay in the processor's cache.
_STRIP = 2 ** 14
# The spreads and the symbols are chosen in turn: from which spreads, and how often.
_FIRST_SPREADS, _ROUNDS = (9, 5), 3
# For each weight, by how many colours its output lies past its input.
_SHIFTS = (np.arange(3) - np.arange(3 * adaptation.TAPS)[:, None]) % 3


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
    return self._pixels(self.model.symbols(latents), rate_index, self.rotation or self.none)

  def filtered(self, latents: interface.Latents, rate_index: tf.Tensor, extras: bytes,
               rgb: np.ndarray,
               lambdas: float | np.ndarray) -> Iterator[tuple[container.Bitstream, np.ndarray]]:
    plain = self.model.bitstream(latents, self.size, rate_index, extras)
    blocks = self.blocks(latents, rate_index)
    fitted = self.with_filter(blocks, rgb, np.broadcast_to(lambdas / 3, self.size), rate_index)
    for each in filter(None, [self.rotation or self.none, fitted]):
      yield self.with_adaptation(plain, each), self._pixels(blocks, rate_index, each, True)

  def with_filter(self, blocks: np.ndarray, rgb: np.ndarray, lambdas: np.ndarray,
                  rate_index: tf.Tensor) -> Adaptation | None:
    """Returns the rotation with the filter that brings `blocks` nearest to `rgb`, if one pays.

    `lambdas` are `[height, width]`: the bits that a unit of squared error in one colour costs.
    """
    field, images = self.conditioning, _extended(rgb[None])
    limit = adaptation.WIENER_LIMIT * self.model.receiver.float_ops(int(rate_index)).row("unit")

    def squares(band: tuple[int, int]) -> LeastSquares:
      """Of one band, since a large image's floats would take much memory."""
      top, bottom = band
      start, stop = max(top - _ROTATION_RADIUS, 0), bottom + _ROTATION_RADIUS
      rows, wanted = slice(start // tiles.STRIDE, stop // tiles.STRIDE), images[:, start:stop]
      pixels = numpy_backend.depth_to_space(blocks[:, rows], tiles.STRIDE)
      errors = rotated_back(wanted, field[:, rows]) - pixels
      # The decoder clips, so a pixel that is saturated may well be right.
      errors[((wanted == 0) | (wanted == 255)).any(-1)] = 0
      own, paid = lambdas[top:bottom], np.zeros(pixels.shape[1:3])
      paid[top - start:top - start + len(own), :own.shape[1]] = own
      return least_squares(pixels, errors, paid, limit)

    rows = max(tiles.SIDE ** 2 // images.shape[2], 4 * tiles.GRID)
    bands = devices.each(squares, tiles.spans(images.shape[1], rows))
    whole = LeastSquares(*(np.sum(parts, 0) for parts in zip(*bands, strict=True)))
    return best_filter(whole, self._bits, self.rotation or self.none)

  def blocks(self, latents: interface.Latents, rate_index: tf.Tensor) -> np.ndarray:
    with self.model.receiver.coding(self.size):
      return self.model.receiver.blocks(self.model.symbols(latents), self.size, int(rate_index))

  def with_adaptation(self, plain: container.Bitstream,
                      adaptation: Adaptation) -> container.Bitstream:
    count, *others = plain.strings
    return dataclasses.replace(plain, strings=[count + self._string(adaptation), *others])

  def _pixels(self, latents: np.ndarray, rate_index: tf.Tensor, adaptation: Adaptation,
              are_blocks: bool = False) -> np.ndarray:
    receiver, string = self.model.receiver, self._string(adaptation)
    with receiver.coding(self.size):
      return receiver.draw(latents, self.size, int(rate_index), string, are_blocks)

  def _string(self, adaptation: Adaptation) -> bytes:
    if not any(map(np.any, adaptation)):
      return b""
    spreads = [self._bits[:, each.ravel() - SYMBOLS[0]].sum(1).argmin()
               for each in adaptation[2:]]
    return self.model.decoder.y_tables.encode_parts(
        adaptation.parts(self.model.receiver.table_index, spreads)).numpy()

  @functools.cached_property
  def _bits(self) -> np.ndarray:
    """`[spreads, symbols]`: the bits of each of `wiener_fit.SYMBOLS`."""
    tables = self.model.receiver.y_tables
    own = self.model.receiver.table_index.centred(
        np.array(adaptation_lib.SPREADS)[:, None] * adaptation_lib.SPREAD_UNIT)
    places = SYMBOLS - tables.lowest[own]
    is_inside = (places >= 0) & (places < tables.sizes[own])
    return np.where(is_inside, tables.bits[tables.starts[own] + places * is_inside], _ESCAPE_BITS)


def rotated_back(images: np.ndarray, field: np.ndarray) -> np.ndarray:
  """Returns the float pixels that the networks must code, for `field` to rotate into `images`."""
  def on_tile(own: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    pixels = numpy_backend.depth_to_space(blocks, tiles.STRIDE).astype(np.float32)
    return colour_rotation.rotate_back(pixels, own)

  blocks = numpy_backend.space_to_depth(_extended(images), tiles.STRIDE)
  return tiles.apply(on_tile, (field, blocks), tiles.STRIDE, 1, _ROTATION_RADIUS, devices.each)


def _extended(images: np.ndarray) -> np.ndarray:
  return interface.extend(images, tiles.STRIDE, architecture.LEAST_SIDE).numpy()


class LeastSquares(NamedTuple):
  """Weights w lower a picture's cost by `sum(2 w * slopes - w * (curvatures @ w))` bits."""

  curvatures: np.ndarray
  slopes: np.ndarray


def least_squares(pixels: np.ndarray, errors: np.ndarray, lambdas: np.ndarray,
                  limit: float) -> LeastSquares:
  """For `[1, height, width, 3]`, and the bits of a squared error as `[height, width]`."""
  curvatures, slopes = np.zeros([3 * adaptation.TAPS] * 2), np.zeros([3 * adaptation.TAPS, 3])
  count = max(_STRIP // lambdas.shape[1], 4 * adaptation.WIENER_RADIUS)
  for top in range(0, len(lambdas), count):
    above, own = min(top, adaptation.WIENER_RADIUS), slice(top, top + count)
    around = adaptation.neighbours(pixels[:, top - above:top + count + adaptation.WIENER_RADIUS])
    roots = np.sqrt(lambdas[own], dtype=np.float32).ravel()
    features = roots * adaptation.wiener_features([each[:, above:above + count] for each in around],
                                                  limit)
    curvatures += features @ features.T
    slopes += features @ (roots * adaptation.as_planes(errors[:, own]).reshape(3, -1)).T
  gains = adaptation.INPUT_GAINS[:, None]
  return LeastSquares(curvatures * gains * gains.T, slopes * gains)


def best_filter(given: LeastSquares, bits: np.ndarray,
                start: adaptation.Adaptation) -> adaptation.Adaptation | None:
  """`start` with a filter, if one pays. `bits` are of each of `SYMBOLS` under each spread."""
  most, found = 0., None
  for precision in adaptation.PRECISIONS:
    unit, spreads = adaptation.weight_unit(precision), np.array(_FIRST_SPREADS)
    scaled = LeastSquares(given.curvatures * unit ** 2, given.slopes * unit)
    for _ in range(_ROUNDS):
      symbols = np.stack([_rounded(scaled, colour, bits[spreads]) for colour in range(3)], 1)
      own, *crossed = (symbols[shift == _SHIFTS].reshape(-1, 3) for shift in range(3))
      costs = np.stack([bits[:, np.ravel(each) - SYMBOLS[0]].sum(1) for each in (own, crossed)])
      spreads = costs.argmin(1)
      gain = (symbols * (2 * scaled.slopes - scaled.curvatures @ symbols)).sum()
      if (gain := gain - costs.min(1).sum()) > most:
        most, found = gain, start._replace(
            precision=np.array([precision], np.int32), own=own, crossed=np.stack(crossed))
  return found


def _rounded(given: LeastSquares, colour: int, bits: np.ndarray) -> np.ndarray:
  """One colour's symbols. Those not yet rounded make up for the rest, and the dear ones go last."""
  is_crossed = np.sign(_SHIFTS[:, colour])
  order = np.argsort(is_crossed, kind="stable")
  # Like features could otherwise cancel each other with huge weights.
  variances = np.exp2(-bits) @ SYMBOLS ** 2
  curvatures = (given.curvatures + np.diag(1 / (variances[is_crossed] + .3)))[np.ix_(order, order)]
  # Rounding in float32 sums must not leave a direction with no curvature.
  curvatures += np.diag(1e-5 * np.diag(curvatures))
  root = np.linalg.cholesky(curvatures).T
  exact = np.linalg.solve(curvatures, given.slopes[order, colour])
  misses, symbols = np.zeros_like(exact), np.zeros(len(exact), np.int32)
  for place in reversed(range(len(exact))):
    costs = np.square(root[place, place] * (SYMBOLS - exact[place]) + root[place] @ misses)
    symbols[order[place]] = SYMBOLS[np.argmin(costs + bits[is_crossed[order[place]]])]
    misses[place] = symbols[order[place]] - exact[place]
  return symbols
