"""Steers the search for latents into a target's window."""

import dataclasses
import math
from collections.abc import Callable, Mapping

import numpy as np

from tfc_inference import options
from tfc_inference.encoder import adapting, candidates
from tfc_inference.search import interface

# More of either would hit a hard window more often, and take longer where it cannot be hit.
_FULL_RUNS, _TOUCH_UPS = 3, 4


@dataclasses.dataclass(frozen=True)
class Target:
  """A window for a figure that rises with lambda.

  Attributes:
    unit: For messages.
    figure: Reads it off a trial.
    lowest: The window's lower end.
    highest: Its upper end.
    is_ceiling: True if the upper end is the user's limit, False if the lower.
    scale: Makes the figure about linear in log lambda.
    slope: The scaled figure's rise with log lambda when the step stays the same.
  """

  unit: str
  figure: Callable[[candidates.Candidate], float]
  lowest: float
  highest: float
  is_ceiling: bool
  scale: Callable[[float], float]
  slope: float

  @classmethod
  def of(cls, chosen: options.Options) -> "Target | None":
    if bpp := chosen.target_bpp:
      return cls("bpp", lambda trial: trial.bpp, .97 * bpp, bpp, True, math.log, .12)
    if psnr := chosen.target_psnr:
      return cls("dB", lambda trial: trial.psnr, psnr, psnr + .15, False,
                 lambda psnr: min(psnr, 100.), .45)
    if score := chosen.target_ssimulacra2:
      return cls("points of SSIMULACRA2", _score, score, score + .5, False,
                 lambda score: -math.log(101 - score), .12)
    return None

  def miss(self, trial: candidates.Candidate) -> float:
    """How far the trial is above the middle of the window, scaled."""
    return self.scale(self.figure(trial)) - self.scale((self.lowest + self.highest) / 2)

  def is_hit(self, trial: candidates.Candidate) -> bool:
    return self.lowest <= self.figure(trial) <= self.highest

  def is_allowed(self, trial: candidates.Candidate) -> bool:
    figure = self.figure(trial)
    return figure <= self.highest if self.is_ceiling else figure >= self.lowest


def _score(trial: candidates.Candidate) -> float:
  """A picture too small for a score has the best one if it is exact, and otherwise none."""
  assert trial.score is not None
  return 100. * (trial.mse == 0) if math.isnan(trial.score) else trial.score


def files_near(bench: candidates.Workbench, target: Target) -> list[candidates.Candidate]:
  """Aims with the amortized encoder and a short run, refines, and touches up.

  Returns:
    A refined file in the window, or else all that were made.
  """
  curve = _AmortizedCurve(bench, target)
  place = curve.solve(0.)
  refined = _aim_and_refine(bench, target, curve, place) if bench.search_config.steps else []
  return [trial for trial in refined if target.is_hit(trial)][:1] or [
      *refined, *curve.trials.values()]


class _AmortizedCurve:
  """Unrefined trials by log lambda, each made once."""

  def __init__(self, bench: candidates.Workbench, target: Target):
    self._bench = bench
    self._target = target
    self.ends = math.log(bench.model.lambdas[0]), math.log(bench.model.lambdas[-1])
    self.trials: dict[float, candidates.Candidate] = {}

  def at(self, place: float) -> candidates.Candidate:
    if place not in self.trials:
      rate_index = self._bench.model.rate_index(math.exp(place))
      self.trials[place] = self._bench.measure(self._bench.analyze(rate_index), rate_index,
                                               decode=False)
    return self.trials[place]

  def solve(self, miss: float) -> float:
    """The log lambda at which the target is missed by `miss`, or the nearer end."""
    target = self._target
    tolerance = (target.scale(target.highest) - target.scale(target.lowest)) / 4
    for place in self.ends:
      self.at(place)
    for _ in range(8):
      places = sorted(self.trials)
      misses = np.maximum.accumulate([target.miss(self.at(p)) for p in places])
      place = float(np.interp(miss, misses, places))
      if place in self.trials or abs(target.miss(self.at(place)) - miss) < tolerance:
        break
    return place


def _refined(bench: candidates.Workbench, place: float, steps: int,
             time_share: float) -> tuple[interface.Latents, candidates.Candidate]:
  prices, rate_index = bench.prices(math.exp(place)), bench.rate_index(math.exp(place))
  latents = bench.refine(bench.analyze(rate_index), rate_index, prices, steps,
                         time_share=time_share)
  return latents, adapting.filtered(bench, latents, rate_index, math.exp(place), prices[0],
                                    decode=False)


def _aim_and_refine(bench: candidates.Workbench, target: Target,
                    curve: _AmortizedCurve, place: float) -> list[candidates.Candidate]:
  """Aims again after a miss, because a mask takes refined files far from the amortized curve."""
  if bench.adapter:
    lmbda = math.exp(place)
    bench = adapting.turned(bench, bench.model.rate_index(lmbda), bench.prices(lmbda),
                            [curve.at(place)])
  _, probe = _refined(bench, place, max(bench.search_config.steps // 5, 1), time_share=.1)
  misses = {place: target.miss(probe)}
  refined: list[candidates.Candidate] = []
  for _ in range(_FULL_RUNS):
    between = _root(misses)
    place = (curve.solve(target.miss(curve.at(place)) - misses[place])
             if between is None else between)
    if refined and place in misses:
      break
    run = _refine_into_window(bench, target, place)
    misses[place] = target.miss(run[0])
    refined += run
    if any(map(target.is_hit, run)):
      break
  return refined


def _root(misses: Mapping[float, float]) -> float | None:
  """Where the miss would be zero, if there are misses on both sides."""
  places = sorted(misses)
  rising = np.maximum.accumulate([misses[place] for place in places])
  return float(np.interp(0, rising, places)) if rising[0] < 0 < rising[-1] else None


def _refine_into_window(bench: candidates.Workbench, target: Target,
                        place: float) -> list[candidates.Candidate]:
  """The full run, and short ones from its result that bend lambda a little."""
  steps = bench.search_config.steps
  start, first = _refined(bench, place, steps, time_share=.6)
  rate_index, prices = bench.rate_index(math.exp(place)), bench.prices(math.exp(place))
  tried = {0.: first}
  trial, bend = first, 0.
  for _ in range(_TOUCH_UPS):
    if target.is_hit(trial):
      break
    between = _root({each: target.miss(result) for each, result in tried.items()})
    bend = (float(np.clip(bend - target.miss(trial) / target.slope, -1.5, 1.5))
            if between is None else between)
    if bend in tried:
      break
    latents = bench.refine(start, rate_index, prices * math.exp(bend),
                           max(steps // 8, min(steps // 3, 10), 1),
                           bench.search_config.method.touch_up_start, time_share=.4)
    trial = tried[bend] = adapting.filtered(bench, latents, rate_index, math.exp(place + bend),
                                            prices[0] * math.exp(bend), decode=False)
  return list(tried.values())
