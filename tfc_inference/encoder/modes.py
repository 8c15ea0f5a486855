"""Chooses among a picture's files, by their cost at one lambda."""

from typing import NamedTuple

import numpy as np

from tfc_inference import errors, options
from tfc_inference.encoder import adapting, candidates, regions, weighting
from tfc_inference.encoder import screen as screen_lib
from tfc_inference.search import distortion

# No search brings the cost of an unrefined file down to this share. The second is for plain
# squared error, against a screen file: a higher one saves time, and may lose a close race.
_BEST_REFINEMENT, _BEST_PLAIN_REFINEMENT = .25, .6
# From this lambda on, pure white and black may cost this share of the file to come back exactly.
_EXACT_FROM, _PRICE_OF_PURE = .999 * options.lambda_of(options.DEFAULT_QUALITY), .01
# The sides of the cells in which they are covered. Larger ones are cheaper, and leave a rim.
_PURE_CELLS = (1, 4, 8, 16, 32)


def best(bench: candidates.Workbench, lmbda: float) -> list[candidates.Candidate]:
  """For each picture, the cheapest of its files: unrefined, refined, screen, mixed or lossless."""
  prices, rate_index, own = bench.prices(lmbda), bench.rate_index(lmbda), bench.unrefined()
  starts = [_start(bench, index, lmbda, price, own[index] if own else bench.measure(
      bench.analyze(rate_index), rate_index, index, decode=not bench.search_config.steps))
            for index, price in enumerate(prices)]
  chosen = [start.cheapest for start in starts]
  bench = bench.with_goals([start.goal.with_pure_areas() if lmbda >= _EXACT_FROM else start.goal
                            for start in starts])
  if bench.search_config.steps and any(start.is_worth_refining for start in starts):
    bench = adapting.turned(bench, rate_index, prices, [start.unrefined for start in starts])
    _refine(bench, lmbda, prices, chosen)
  if bench.has_webp and lmbda >= _EXACT_FROM:
    chosen = [_with_pure_areas(bench, trial, index, prices[index])
              for index, trial in enumerate(chosen)]
  return [screen_lib.packed(bench, trial, index) for index, trial in enumerate(chosen)]


class _Start(NamedTuple):
  """A picture before the search: the goal of its latents, their file, and the best of any kind."""

  goal: weighting.WeightedImage
  unrefined: candidates.Candidate
  cheapest: candidates.Candidate
  is_worth_refining: bool


def _start(bench: candidates.Workbench, index: int, lmbda: float, price: np.ndarray,
           plain: candidates.Candidate) -> _Start:
  goal, rate_index, rivals = bench.goals[index], bench.rate_index(lmbda), []
  if bench.has_webp and goal.is_partly_flat:
    painter = screen_lib.Painter(bench, index)
    screen = painter.trial(painter.best_layer(lmbda, price, plain.cost(price)), lmbda)
    for painter in screen_lib.overlays(bench, index):
      covered = bench.goals[index].under(painter.best_layer(lmbda, price, plain.cost(price)))
      alone = bench.with_goals([covered])
      mixed = alone.measure(alone.analyze(rate_index), rate_index, decode=False)
      if mixed.cost(price) < plain.cost(price):
        plain, goal = mixed, covered
    is_plain = goal.measure is distortion.squared_error and goal.weights is None
    rivals.append((screen, _BEST_PLAIN_REFINEMENT if is_plain else _BEST_REFINEMENT))
  least = min(trial.cost(price) for trial in [plain, *(rival for rival, _ in rivals)])
  if exact := screen_lib.exact(bench, least * bench.pixels / 8, index):
    rivals.insert(0, (exact, _BEST_REFINEMENT))
  return _Start(goal, plain,
                min([*(rival for rival, _ in rivals), plain], key=lambda each: each.cost(price)),
                all(rival.cost(price) > share * plain.cost(price) for rival, share in rivals))


def _refine(bench: candidates.Workbench, lmbda: float, prices: np.ndarray,
            chosen: list[candidates.Candidate]) -> None:
  """Replaces each of `chosen` that its refined file beats."""
  rate_index = bench.rate_index(lmbda)
  latents = bench.refine(bench.analyze(rate_index), rate_index, prices, bench.search_config.steps)
  bench.forget()
  for index, price in enumerate(prices):
    try:
      refined = adapting.filtered(bench, latents, rate_index, lmbda, price, index)
    except errors.Error:
      errors.log.warning("the refined file did not decode; writing the plain one")
      continue
    if refined.cost(price) < chosen[index].cost(price):
      chosen[index] = refined


def _with_pure_areas(bench: candidates.Workbench, trial: candidates.Candidate, index: int,
                     price: np.ndarray) -> candidates.Candidate:
  """Covers the white and the black of a plain file, as closely as their price allows."""
  goal = bench.goals[index]
  if not (goal.is_partly_flat and trial.is_plain):
    return trial
  rgb, decoded = goal.picture.rgb, None
  for cell in _PURE_CELLS:
    if (mask := regions.pure(rgb, cell)) is None:
      break
    decoded = bench.model.read(trial.data)[0] if decoded is None else decoded
    if np.array_equal(decoded[mask], rgb[mask]):
      break
    layer = screen_lib.covering(rgb, mask)
    covered = bench.judge(bench.covered(trial.data, layer), layer.over(decoded), index)
    if covered.cost(price) < trial.cost(price) + _PRICE_OF_PURE * trial.bpp:
      return covered
  return trial
