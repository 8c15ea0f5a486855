"""The stages before and after the search: which of an image's files costs least at one lambda."""

import dataclasses
from typing import NamedTuple

import numpy as np

from tfc_inference import errors, options
from tfc_inference.encoder import alpha, regions, screen, texture
from tfc_inference.encoder.candidates import Candidate, ImageEncoder
from tfc_inference.encoder.weighting import Layer
from tfc_inference.format.container import Kind
from tfc_inference.search import distortion, interface, perceptual, tiled
from tfc_inference.tf_runtime import tf

# No search brings the cost of an unrefined file down to this share. The second is for a screenshot
# without a mask, under squared error or the perceptual measure.
_BEST_REFINEMENT, _BEST_ON_SCREENS = .25, .55
# Closer races are tried on patches of this side. The whole image may gain more than they do, so the
# search is spared only against a rival that is ahead of their result by this factor.
_TRIAL_SIDE, _TRIAL_MARGIN = 128, .98
# The share of `max_seconds` that the first palette may take, and of what is left each further one.
_PALETTE_SHARE = .4
# From this lambda on, a backdrop may cost this share of the file to come back exactly.
_EXACT_FROM, _SHARE_FOR_BACKDROPS = .999 * options.lambda_of(options.DEFAULT_QUALITY), .01
# The sides of the cells in which it is covered. Larger ones are cheaper, and leave a rim. For
# viewing it is covered at any cost, in cells up to the second figure.
_BACKDROP_CELLS, _WIDEST_RIM = (1, 4, 8, 16, 32), 16


@dataclasses.dataclass(frozen=True)
class Prepared:
  """An image before its search.

  Attributes:
    encoder: For its latents, with any overlay and any colour rotation.
    lmbda: The trade-off that was asked for.
    lambdas: `[terms]`: what that means for each term of the distortion.
    unrefined: The file of its amortized latents.
    rival: The best file without latents, if one was tried.
  """

  encoder: ImageEncoder
  lmbda: float
  lambdas: np.ndarray
  unrefined: Candidate
  rival: Candidate | None

  def problem(self) -> tiled.Problem:
    return self.encoder.problem(self.encoder.rate_index(self.lmbda), self.lambdas)


class _Start(NamedTuple):
  """Amortized latents, with the encoder that made them and their file."""

  encoder: ImageEncoder
  latents: interface.Latents
  file: Candidate


def prepare(encoder: ImageEncoder, lmbda: float,
            search: tiled.Search) -> tuple[Prepared, interface.Latents | None]:
  """Tries the files that need no search: plain, mixed, screen and lossless.

  Returns:
    The image, and the latents to start the search from. None if no search could win.
  """
  encoder = alpha.cheapest(encoder, lmbda)
  lambdas, rate_index = encoder.lambdas(lmbda), encoder.rate_index(lmbda)

  def cost(candidate: Candidate) -> float:
    return candidate.cost(lambdas)

  def start_of(own: ImageEncoder, latents: interface.Latents | None = None) -> _Start:
    latents = latents or own.analyze(rate_index)
    return _Start(own, latents, (own.unrefined() or own.code(
        latents, rate_index, decode=not (own.is_refined or own.image.overlay))).light())

  def best_layer(painter: screen.Painter) -> Layer:
    with search.spending(_PALETTE_SHARE) as seconds:
      return painter.best_layer(lmbda, lambdas, min(map(cost, [start.file, *rivals])), seconds)

  # A large photo's sample tells whether to rotate its colours, so it is analysed only once.
  image = encoder.image
  adapts_first = encoder.is_refined and not image.is_partly_flat and encoder.sample
  adapted = encoder.adapted(rate_index, lambdas) if adapts_first else None
  start = start_of(*adapted) if adapted else start_of(encoder)
  # The files without latents.
  rivals: list[Candidate] = []
  if encoder.writes(Kind.SCREEN) and image.is_partly_flat:
    painter = screen.Painter(encoder)
    rivals.append(painter.candidate(best_layer(painter), lmbda))
    for painter in screen.overlays(encoder):
      start = min(start, start_of(encoder.with_image(image.under(best_layer(painter)))),
                  key=lambda each: cost(each.file))
  if exact := screen.lossless_file(
      encoder, min(map(cost, [start.file, *rivals])) * encoder.pixels / 8):
    rivals.insert(0, exact)
  rival = min(rivals, key=cost, default=None)
  encoder, latents, unrefined = start
  if not encoder.is_refined or (rival and _is_out_of_reach(
      rival, cost(unrefined), encoder, rate_index, lambdas, search)):
    return Prepared(encoder, lmbda, lambdas, unrefined, rival), None
  if lmbda >= _EXACT_FROM:
    encoder = encoder.with_image(encoder.image.with_pure_areas())
  if not adapts_first:
    encoder, latents = encoder.adapted(rate_index, lambdas, unrefined) or (encoder, latents)
  return Prepared(encoder, lmbda, lambdas, unrefined, rival), latents


def _is_out_of_reach(rival: Candidate, start: float, encoder: ImageEncoder, rate_index: tf.Tensor,
                     lambdas: np.ndarray, search: tiled.Search) -> bool:
  """Whether a search would fail to bring the unrefined file's cost from `start` to `rival`'s."""
  image, goal = encoder.image, rival.cost(lambdas)
  if overlay := image.overlay:  # No search changes what that costs.
    fixed = 8 * len(overlay.stream) / encoder.pixels + lambdas @ image.error(
        overlay.over(image.picture.rgb))
    goal, start = goal - fixed, start - fixed
  is_usual = (rival.bitstream and rival.bitstream.kind == Kind.SCREEN and image.weights is None
              and image.measure in (distortion.squared_error, perceptual.measure))
  if goal <= (_BEST_ON_SCREENS if is_usual else _BEST_REFINEMENT) * start:
    return True
  if goal >= start or not (trial := encoder.on_sample(_TRIAL_SIDE, by_cost=True)):
    return False
  latents = trial.analyze(rate_index)
  refined = search.refine(trial.problem(rate_index, lambdas), latents, is_trial=True,
                          time_share=trial.pixels / encoder.pixels)
  before, after = (trial.code(each, rate_index, decode=False).cost(lambdas)
                   for each in (latents, refined))
  return goal < _TRIAL_MARGIN * after / before * start


def finish(prepared: Prepared, refined: interface.Latents | None) -> Candidate:
  """Returns the image's cheapest file, which has been decoded again to check it."""
  encoder, lmbda, lambdas = prepared.encoder, prepared.lmbda, prepared.lambdas

  def cheapest(*candidates: Candidate | None) -> Candidate:
    return min(filter(None, candidates), key=lambda candidate: candidate.cost(lambdas))

  own = prepared.unrefined
  if refined is not None:
    try:
      own = cheapest(own, encoder.code_refined(refined, encoder.rate_index(lmbda), lmbda, lambdas))
    except errors.Error:
      errors.log.warning("the refined file did not decode; writing the plain one")
  if (cheapest(prepared.rival, own) is own and encoder.writes(Kind.MIXED)
      and encoder.image.is_partly_flat):
    own = _covered(encoder, own, lmbda, lambdas)
  return screen.packed(encoder, texture.restored(encoder, cheapest(prepared.rival, own)))


def _covered(encoder: ImageEncoder, own: Candidate, lmbda: float, lambdas: np.ndarray) -> Candidate:
  """Lays a layer over what the latents must not lose: backdrops, flat patches and faint marks."""
  image, file, layer = encoder.image, own.bitstream, encoder.image.overlay
  assert file
  decoded = encoder.pixels_of(own)

  def under(layer: Layer) -> Candidate:
    return encoder.measure(file.under(layer.stream), layer.over(decoded))

  covered = own
  for cell in _BACKDROP_CELLS if lmbda >= _EXACT_FROM and not layer else ():
    mask = regions.backdrops(image.picture.rgb, cell, image.backdrop_colours)
    if mask is None or not (decoded != image.picture.rgb)[mask & image.is_solid].any():
      break
    tried = under(backdrop := screen.covering(image.picture.rgb, mask))
    is_cheap = tried.cost(lambdas) < own.cost(lambdas) + _SHARE_FOR_BACKDROPS * own.bpp
    is_needed = image.is_for_viewing and cell <= _WIDEST_RIM and (
        covered is own or tried.cost(lambdas) < covered.cost(lambdas))
    if is_needed or (is_cheap and covered is own):
      covered, layer = tried, backdrop
    if is_cheap:
      break
  shown = layer.over(decoded) if layer else decoded
  if image.limits and (flaws := image.limits.flaws(shown, lmbda)).any():
    painted = screen.Painter(encoder, flaws).layer(lmbda).pixels
    pixels = np.where(flaws[..., None], painted, layer.pixels if layer else 0)
    return under(screen.covering(pixels[..., :3], pixels[..., 3] > 0))
  return covered
