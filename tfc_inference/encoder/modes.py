"""The stages before and after the search: which of an image's files costs least at one lambda."""

import dataclasses
from typing import NamedTuple

import numpy as np

from tfc_inference import errors, options
from tfc_inference.encoder import regions, screen
from tfc_inference.encoder.candidates import Candidate, ImageEncoder
from tfc_inference.format.container import Kind
from tfc_inference.search import distortion, interface, tiled

# No search brings the cost of an unrefined file down to this share. The second is for plain
# squared error, against a screen file: a higher one saves time, and may lose a close race.
_BEST_REFINEMENT, _BEST_PLAIN_REFINEMENT = .25, .6
# From this lambda on, pure white and black may cost this share of the file to come back exactly.
_EXACT_FROM, _SHARE_FOR_PURE = .999 * options.lambda_of(options.DEFAULT_QUALITY), .01
# The sides of the cells in which they are covered. Larger ones are cheaper, and leave a rim.
_PURE_CELLS = (1, 4, 8, 16, 32)


@dataclasses.dataclass(frozen=True)
class Prepared:
  """An image before its search.

  Attributes:
    encoder: For its latents, with any overlay and any colour rotation.
    lmbda: The trade-off that was asked for.
    lambdas: `[terms]`: what that means for each term of the distortion.
    cheapest: The best file that needs no search.
  """

  encoder: ImageEncoder
  lmbda: float
  lambdas: np.ndarray
  cheapest: Candidate

  def problem(self) -> tiled.Problem:
    return self.encoder.problem(self.encoder.rate_index(self.lmbda), self.lambdas)


class _Start(NamedTuple):
  """Amortized latents, with the encoder that made them and their file."""

  encoder: ImageEncoder
  latents: interface.Latents
  file: Candidate


def prepare(encoder: ImageEncoder, lmbda: float) -> tuple[Prepared, interface.Latents | None]:
  """Tries the files that need no search: plain, mixed, screen and lossless.

  Returns:
    The image, and the latents to start the search from. None if no search could win.
  """
  lambdas, rate_index = encoder.lambdas(lmbda), encoder.rate_index(lmbda)

  def cost(candidate: Candidate) -> float:
    return candidate.cost(lambdas)

  def start_of(own: ImageEncoder) -> _Start:
    latents = own.analyze(rate_index)
    return _Start(own, latents, own.unrefined() or own.code(
        latents, rate_index, decode=not (own.is_refined or own.image.overlay)))

  start, image = start_of(encoder), encoder.image
  # Files without latents, each with the share of an unrefined file's cost that rules a search out.
  rivals: list[tuple[Candidate, float]] = []
  if encoder.writes(Kind.SCREEN) and image.is_partly_flat:
    painter = screen.Painter(encoder)
    is_plain = image.measure is distortion.squared_error and image.weights is None
    rivals.append((painter.candidate(painter.best_layer(lmbda, lambdas, cost(start.file)), lmbda),
                   _BEST_PLAIN_REFINEMENT if is_plain else _BEST_REFINEMENT))
    for painter in screen.overlays(encoder):
      overlay = painter.best_layer(lmbda, lambdas, cost(start.file))
      start = min(start, start_of(encoder.with_image(image.under(overlay))),
                  key=lambda each: cost(each.file))
  lossy = min([*(rival for rival, _ in rivals), start.file], key=cost)
  if exact := screen.lossless_file(encoder, cost(lossy) * encoder.pixels / 8):
    rivals.append((exact, _BEST_REFINEMENT))
  cheapest = min(exact or lossy, lossy, key=cost)
  encoder, latents, unrefined = start
  if not encoder.is_refined or any(cost(rival) <= share * cost(unrefined) for rival,
                                   share in rivals):
    return Prepared(encoder, lmbda, lambdas, cheapest), None
  if lmbda >= _EXACT_FROM:
    encoder = encoder.with_image(encoder.image.with_pure_areas())
  encoder, latents = encoder.adapted(rate_index, lambdas, unrefined) or (encoder, latents)
  return Prepared(encoder, lmbda, lambdas, cheapest), latents


def finish(prepared: Prepared, refined: interface.Latents | None) -> Candidate:
  """Returns the image's cheapest file, which has been decoded again to check it."""
  encoder, lmbda, lambdas, best = (prepared.encoder, prepared.lmbda, prepared.lambdas,
                                   prepared.cheapest)
  if refined is not None:
    try:
      best = min(best, encoder.code_refined(refined, encoder.rate_index(lmbda), lmbda, lambdas),
                 key=lambda candidate: candidate.cost(lambdas))
    except errors.Error:
      errors.log.warning("the refined file did not decode; writing the plain one")
  if encoder.writes(Kind.MIXED) and lmbda >= _EXACT_FROM and encoder.image.is_partly_flat:
    best = _with_pure_areas(encoder, best, lambdas)
  return screen.packed(encoder, best)


def _with_pure_areas(encoder: ImageEncoder, plain: Candidate, lambdas: np.ndarray) -> Candidate:
  """Covers the white and the black of a plain file, as closely as their bits allow."""
  if not (plain.bitstream and plain.bitstream.kind == Kind.PLAIN):
    return plain
  rgb, decoded = encoder.image.picture.rgb, None
  for cell in _PURE_CELLS:
    if (mask := regions.pure(rgb, cell)) is None:
      break
    decoded = encoder.model.read(plain.data)[0] if decoded is None else decoded
    if np.array_equal(decoded[mask], rgb[mask]):
      break
    layer = screen.covering(rgb, mask)
    covered = encoder.measure(plain.bitstream.under(layer.stream), layer.over(decoded))
    if covered.cost(lambdas) < plain.cost(lambdas) + _SHARE_FOR_PURE * plain.bpp:
      return covered
  return plain
