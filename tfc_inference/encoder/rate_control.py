"""Rate control: finds the file that meets a target rate, PSNR or score, among an image's modes."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from tfc_inference import errors
from tfc_inference.encoder import alpha, screen, texture
from tfc_inference.encoder.candidates import Candidate, ImageEncoder
from tfc_inference.format.container import Kind
from tfc_inference.options import Options
from tfc_inference.search import interface, tiled

# The lambdas between which a palette is sought, and how often the range is halved.
_PALETTE_LAMBDAS, _HALVINGS = (1e-5, 10.), 9
# A file with latents takes far longer to make, and this bisection only chooses their mode.
_MODE_HALVINGS = 5
# A search for latents is spared where the screen file has less than this share of their size, or
# the square of it of their error.
_FAR_AHEAD = .55
# More of either would hit a hard window more often, and take longer where it cannot be hit.
_FULL_RUNS, _TOUCH_UPS = 3, 4

# Orders the files that meet a target. The lowest is the best.
_Rank = Callable[[Candidate], float]
_Coded = tuple[Candidate, ImageEncoder]


@dataclasses.dataclass(frozen=True)
class Target:
  """A window for a figure that rises with lambda.

  Attributes:
    unit: For messages.
    figure: Reads it off a candidate.
    lowest: The window's lower end.
    highest: Its upper end.
    is_ceiling: True if the upper end is the user's limit, False if the lower.
    scale: Makes the figure about linear in log lambda.
    slope: The scaled figure's rise with log lambda when the step stays the same.
  """

  unit: str
  figure: Callable[[Candidate], float]
  lowest: float
  highest: float
  is_ceiling: bool
  scale: Callable[[float], float]
  slope: float

  @classmethod
  def of(cls, options: Options) -> "Target | None":
    if bpp := options.target_bpp:
      return cls("bpp", lambda candidate: candidate.bpp, .97 * bpp, bpp, True, math.log, .12)
    if psnr := options.target_psnr:
      return cls("dB", lambda candidate: candidate.psnr, psnr, psnr + .15, False,
                 lambda psnr: min(psnr, 100.), .45)
    if score := options.target_ssimulacra2:
      return cls("points of SSIMULACRA2", _score, score, score + .5, False,
                 lambda score: -math.log(101 - score), .12)
    return None

  def miss(self, candidate: Candidate) -> float:
    """How far the candidate is above the middle of the window, scaled."""
    return self.scale(self.figure(candidate)) - self.scale((self.lowest + self.highest) / 2)

  def is_hit(self, candidate: Candidate) -> bool:
    return self.lowest <= self.figure(candidate) <= self.highest

  def is_allowed(self, candidate: Candidate) -> bool:
    figure = self.figure(candidate)
    return figure <= self.highest if self.is_ceiling else figure >= self.lowest


def _score(candidate: Candidate) -> float:
  """A picture too small for a score has the best one if it is exact, and otherwise none."""
  assert candidate.score is not None
  return 100. * (candidate.mse == 0) if math.isnan(candidate.score) else candidate.score


def meet(target: Target, encoder: ImageEncoder, search: tiled.Search) -> Candidate:
  """Returns the smallest file that reaches a floor, or the best one that fits under a ceiling."""
  if len(encoder.model.lambdas) < 2:
    raise errors.Error("a target needs a variable-rate model; with this one, set lambda")
  if target.is_ceiling:
    exact = screen.lossless_file(encoder, target.highest * encoder.pixels / 8)
    if exact and target.is_allowed(exact):
      return exact
  lambdas = functools.cache(lambda: encoder.lambdas(encoder.model.default_lambda))

  def rank(candidate: Candidate) -> float:
    return float(lambdas() @ candidate.error) if target.is_ceiling else len(candidate.data)

  screen_file, latent_encoder = _choose_modes(target, encoder, rank)
  tried = _files_near(target, latent_encoder, search) if latent_encoder else []
  allowed = list(filter(target.is_allowed, tried))
  lossy = _best(list(filter(target.is_hit, allowed)) or allowed, rank)
  best = _best([each for each in (lossy, screen_file) if each], rank)
  if not target.is_ceiling:
    exact = screen.lossless_file(encoder, len(best.data) if best else math.inf)
    if exact and (best is None or len(exact.data) <= len(best.data)):
      return exact
  if best is None:
    figures = list(map(target.figure, tried))
    raise errors.Error(f"this image can reach about {min(figures):.4g} to {max(figures):.4g} "
                       f"{target.unit}; give a target in that range")
  if best is lossy and not target.is_hit(best) and len(allowed) < len(tried):
    errors.log.warning("the nearest file to the target has %.4g %s", target.figure(best),
                       target.unit)
  return screen.packed(encoder, best)


def _best(files: list[Candidate], rank: _Rank) -> Candidate | None:
  """Ranks only where there is a choice, since a rank may cost an analysis."""
  return files[0] if len(files) == 1 else min(files, key=rank, default=None)


def _unrefined(encoder: ImageEncoder, lmbda: float) -> Candidate:
  encoder, rate_index = alpha.cheapest(encoder, lmbda), encoder.model.rate_index(lmbda)
  return texture.restored(
      encoder, encoder.code(encoder.analyze(rate_index), rate_index, decode=False)).light()


def _choose_modes(target: Target, encoder: ImageEncoder,
                  rank: _Rank) -> tuple[Candidate | None, ImageEncoder | None]:
  """Returns the screen file if one meets the target, and what to refine if that has a chance."""
  if not (encoder.writes(Kind.SCREEN) and encoder.image.is_partly_flat):
    return None, encoder
  painter, lambdas = screen.Painter(encoder), encoder.model.lambdas
  screens = _bisect(
      target, lambda lmbda: (painter.candidate(painter.layer(lmbda), lmbda).light(), encoder),
      _PALETTE_LAMBDAS, _HALVINGS)
  screen_file = _best([file for file, _ in screens], rank)

  def with_latents(overlay: screen.Painter | None, lmbda: float) -> _Coded:
    own = encoder.with_image(encoder.image.under(overlay.layer(lmbda))) if overlay else encoder
    return _unrefined(own, lmbda), own

  others = [found for overlay in (None, *screen.overlays(encoder)) for found in _bisect(
      target, functools.partial(with_latents, overlay), (lambdas[0], lambdas[-1]), _MODE_HALVINGS)]
  if not others:
    return screen_file, None if screen_file else encoder
  file, own = min(others, key=lambda found: rank(found[0]))
  is_ahead = screen_file and rank(screen_file) < _FAR_AHEAD ** (1 + target.is_ceiling) * rank(file)
  return screen_file, None if is_ahead else own


def _bisect(target: Target, make: Callable[[float], _Coded], lambdas: tuple[float, float],
            halvings: int) -> Iterator[_Coded]:
  """Yields those of the files on the way to the target that meet it."""
  low, high = lambdas
  for _ in range(halvings):
    found = make(middle := math.sqrt(low * high))
    if is_allowed := target.is_allowed(found[0]):
      yield found
    low, high = (middle, high) if is_allowed == target.is_ceiling else (low, middle)


def _root(target: Target, files: Mapping[float, Candidate], miss: float = 0.) -> tuple[float, bool]:
  """Interpolates the key at which a file would have this `miss`.

  Returns:
    That key or the nearer end, and whether `files` lie on both sides of it.
  """
  keys = sorted(files)
  rising = np.maximum.accumulate([target.miss(files[key]) for key in keys])
  return float(np.interp(miss, rising, keys)), rising[0] < miss < rising[-1]


def _files_near(target: Target, encoder: ImageEncoder, search: tiled.Search) -> list[Candidate]:
  """Aims with the amortized encoder and a short run, refines, and touches up.

  It aims again after a miss, because a mask takes refined files far from the amortized curve.

  Returns:
    A refined file in the window, or else all that were made.
  """
  # Unrefined files by log lambda.
  curve = {end: _unrefined(encoder, math.exp(end))
           for end in (math.log(encoder.model.lambdas[0]), math.log(encoder.model.lambdas[-1]))}
  tolerance = (target.scale(target.highest) - target.scale(target.lowest)) / 4

  def on_curve(log_lambda: float) -> Candidate:
    if log_lambda not in curve:
      curve[log_lambda] = _unrefined(encoder, math.exp(log_lambda))
    return curve[log_lambda]

  def solve(miss: float) -> float:
    for _ in range(8):
      log_lambda, _ = _root(target, curve, miss)
      if log_lambda in curve or abs(target.miss(on_curve(log_lambda)) - miss) < tolerance:
        break
    return log_lambda

  log_lambda, steps = solve(0.), search.config.steps_for(*encoder.coder.size)
  if not steps:
    return list(curve.values())
  lmbda = math.exp(log_lambda)
  adapted = (alpha.cheapest(encoder, lmbda).adapted(
      encoder.model.rate_index(lmbda), encoder.lambdas(lmbda), curve[log_lambda]
  ) or [encoder])[0].with_image(encoder.image)
  runs = {log_lambda: next(_refine(target, adapted, search, lmbda, max(steps // 5, 1), .1))}
  refined: list[Candidate] = []
  for _ in range(_FULL_RUNS):
    root, is_between = _root(target, runs)
    log_lambda = root if is_between else solve(
        target.miss(on_curve(log_lambda)) - target.miss(runs[log_lambda]))
    if refined and log_lambda in runs:
      break
    files = list(_refine(target, adapted, search, math.exp(log_lambda), steps, .6))
    if target.is_hit(files[-1]):
      return files[-1:]
    runs[log_lambda] = files[0]
    refined += files
  return [*refined, *curve.values()]


def _refine(target: Target, encoder: ImageEncoder, search: tiled.Search, lmbda: float, steps: int,
            time_share: float) -> Iterator[Candidate]:
  """Yields the file of a run, and until one hits, those of short runs from it at other lambdas."""
  encoder = alpha.cheapest(encoder, lmbda)
  lambdas, rate_index = encoder.lambdas(lmbda), encoder.rate_index(lmbda)
  start = search.refine(encoder.problem(rate_index, lambdas), encoder.analyze(rate_index), steps,
                        time_share=time_share)

  def coded(latents: interface.Latents, factor: float) -> Candidate:
    return texture.restored(encoder, encoder.code_refined(latents, rate_index, factor * lmbda,
                                                          factor * lambdas, decode=False)).light()

  # By the log of their factor on lambda.
  shift, tried = 0., {0.: coded(start, 1.)}
  yield tried[shift]
  for _ in range(_TOUCH_UPS):
    if target.is_hit(last := tried[shift]):
      return
    root, is_between = _root(target, tried)
    shift = root if is_between else float(
        np.clip(shift - target.miss(last) / target.slope, -1.5, 1.5))
    if shift in tried:
      return
    factor = math.exp(shift)
    latents = search.refine(encoder.problem(rate_index, factor * lambdas), start,
                            max(steps // 8, min(steps // 3, 10), 1),
                            search.config.method.touch_up_start, time_share=.4)
    tried[shift] = coded(latents, factor)
    yield tried[shift]
