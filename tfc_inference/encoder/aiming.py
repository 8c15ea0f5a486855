"""Finds the best file that meets a target, among all of a picture's modes."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from tfc_inference import errors
from tfc_inference.encoder import candidates, rate_control
from tfc_inference.encoder import screen as screen_lib

# The lambdas between which a palette is sought, and how often the range is halved.
_PALETTE_LAMBDAS, _HALVINGS = (1e-5, 10.), 9
# A file with latents takes far longer to make, and this search only chooses their mode.
_MODE_HALVINGS = 5
# A search for latents is spared where the screen file has less than this share of their size, or
# the square of it of their error.
_FAR_AHEAD = .55

# The lower the better, for a file that meets the target.
_Rank = Callable[[candidates.Candidate], float]


def search(bench: candidates.Workbench, target: rate_control.Target) -> candidates.Candidate:
  """The smallest file that reaches a floor, or the best one that fits under a ceiling."""
  if len(bench.model.lambdas) < 2:
    raise errors.Error("a target needs a variable-rate model; with this one, set "
                       "lambda")
  if target.is_ceiling:
    exact = screen_lib.exact(bench, target.highest * bench.pixels / 8)
    if exact and target.is_allowed(exact):
      return exact
  rank = _ranking(bench, target)
  screen, latent_bench = _choose_modes(bench, target, rank)
  tried = rate_control.files_near(latent_bench, target) if latent_bench else []
  lossy = _nearest(tried, target, rank)
  best = min(filter(None, [lossy, screen]), key=rank, default=None)
  if not target.is_ceiling:
    exact = screen_lib.exact(bench, len(best.data) if best else math.inf)
    if exact and (best is None or len(exact.data) <= len(best.data)):
      return exact
  figures = [target.figure(trial) for trial in tried]
  if best is None:
    raise errors.Error(f"this image can reach about {min(figures):.4g} to {max(figures):.4g} "
                       f"{target.unit}; give a target in that range")
  if best is lossy and not target.is_hit(best) and not all(map(target.is_allowed, tried)):
    errors.log.warning("the nearest file to the target has %.4g %s", target.figure(best),
                       target.unit)
  return screen_lib.packed(bench, best)


def _ranking(bench: candidates.Workbench, target: rate_control.Target) -> _Rank:
  if not target.is_ceiling:
    return lambda trial: len(trial.data)
  price = functools.cache(lambda: bench.prices(bench.model.default_lambda)[0])
  return lambda trial: float(np.sum(price() * trial.error))


def _nearest(tried: Sequence[candidates.Candidate], target: rate_control.Target,
             rank: _Rank) -> candidates.Candidate | None:
  """One in the window if there is any, and otherwise the best that is allowed."""
  allowed = [trial for trial in tried if target.is_allowed(trial)]
  choices = [trial for trial in allowed if target.is_hit(trial)] or allowed
  return choices[0] if len(choices) == 1 else min(choices, key=rank, default=None)


def _choose_modes(bench: candidates.Workbench, target: rate_control.Target,
                  rank: _Rank) -> tuple[candidates.Candidate | None, candidates.Workbench | None]:
  """The screen file if one meets the target, and what to refine if that has a chance."""
  if not (bench.has_webp and bench.goals[0].is_partly_flat):
    return None, bench
  painter, lambdas = screen_lib.Painter(bench), bench.model.lambdas
  screens = _bisected(lambda lmbda: (painter.trial(painter.layer(lmbda), lmbda), bench),
                      _PALETTE_LAMBDAS, _HALVINGS, target)

  def unrefined(overlay: screen_lib.Painter | None,
                lmbda: float) -> tuple[candidates.Candidate, candidates.Workbench]:
    own = bench.with_goals([bench.goals[0].under(overlay.layer(lmbda))]) if overlay else bench
    rate_index = bench.model.rate_index(lmbda)
    return own.measure(own.analyze(rate_index), rate_index, decode=False), own

  others = [found for overlay in (None, *screen_lib.overlays(bench)) for found in _bisected(
      functools.partial(unrefined, overlay), (lambdas[0], lambdas[-1]), _MODE_HALVINGS, target)]
  screen = min((trial for trial, _ in screens), key=rank, default=None)
  if not others:
    return screen, None if screen else bench
  trial, own = min(others, key=lambda found: rank(found[0]))
  is_hopeless = screen and rank(screen) < _FAR_AHEAD ** (1 + target.is_ceiling) * rank(trial)
  return screen, None if is_hopeless else own


def _bisected(make: Callable[[float], tuple[candidates.Candidate, candidates.Workbench]],
              lambdas: tuple[float, float], halvings: int,
              target: rate_control.Target) -> list[
                  tuple[candidates.Candidate, candidates.Workbench]]:
  """Those of the files on the way to the target that meet it."""
  (low, high), allowed = lambdas, []
  for _ in range(halvings):
    middle = math.sqrt(low * high)
    trial, bench = make(middle)
    if target.is_allowed(trial):
      allowed.append((trial, bench))
    low, high = (middle, high) if target.is_allowed(trial) == target.is_ceiling else (low, middle)
  return allowed
