"""Finds the file that meets a target rate or PSNR."""

import dataclasses
import math
from collections.abc import Callable, Mapping

import numpy as np

from tfc_inference import errors
from tfc_inference.encoding import trials
from tfc_inference.inference import family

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
  figure: Callable[[trials.Trial], float]
  lowest: float
  highest: float
  is_ceiling: bool
  scale: Callable[[float], float]
  slope: float

  @classmethod
  def bpp(cls, value: float) -> "Target":
    return cls("bpp", lambda trial: trial.bpp, .97 * value, value, True, math.log, .12)

  @classmethod
  def psnr(cls, value: float) -> "Target":
    return cls("dB", lambda trial: trial.psnr, value, value + .15, False,
               lambda psnr: min(psnr, 100.), .45)

  def miss(self, trial: trials.Trial) -> float:
    """How far the trial is above the middle of the window, scaled."""
    return self.scale(self.figure(trial)) - self.scale((self.lowest + self.highest) / 2)

  def is_hit(self, trial: trials.Trial) -> bool:
    return self.lowest <= self.figure(trial) <= self.highest

  def is_allowed(self, trial: trials.Trial) -> bool:
    figure = self.figure(trial)
    return figure <= self.highest if self.is_ceiling else figure >= self.lowest


def search(bench: trials.Workbench, target: Target) -> trials.Trial:
  """The file that meets `target`, or a lossless one that does better."""
  if len(bench.model.lambdas) < 2:
    raise errors.Error("a target needs a variable-rate model; with this one, set "
                       "lambda")
  if target.is_ceiling:
    exact = bench.lossless(target.highest * bench.pixels / 8)
    return exact if exact and target.is_allowed(exact) else bench.decoded(_lossy(bench, target))
  try:
    lossy = _lossy(bench, target)
  except _OutOfReach as failure:
    exact = bench.lossless(math.inf)
    # A target below the range is missed by more when the file is exact.
    if exact and (failure.is_above or len(exact.data) <= failure.least_bytes):
      return exact
    raise
  exact = bench.lossless(len(lossy.data))
  return exact if exact and len(exact.data) <= len(lossy.data) else bench.decoded(lossy)


class _OutOfReach(errors.Error):

  def __init__(self, text: str, is_above: bool = False, least_bytes: int = 0):
    super().__init__(text)
    self.is_above = is_above
    self.least_bytes = least_bytes


def _lossy(bench: trials.Workbench, target: Target) -> trials.Trial:
  """Aims with the amortized encoder and a short run, refines, and touches up."""
  curve = _AmortizedCurve(bench, target)
  place = curve.solve(0.)
  refined = _aim_and_refine(bench, target, curve, place) if bench.recipe.steps else []
  if hits := [trial for trial in refined if target.is_hit(trial)]:
    return hits[0]
  everything = [*refined, *curve.trials.values()]
  misses = [target.miss(trial) for trial in everything]
  allowed = [trial for trial in everything if target.is_allowed(trial)]
  if not allowed or not (min(misses) <= 0 <= max(misses)
                         or any(map(target.is_hit, allowed))):
    figures = [target.figure(trial) for trial in [*refined, *map(curve.at, curve.ends)]]
    raise _OutOfReach(f"this image can reach about {min(figures):.4g} to {max(figures):.4g} "
                      f"{target.unit}; give a target in that range",
                      max(misses) < 0, min(len(trial.data) for trial in everything))
  best = min(allowed, key=lambda trial: (not target.is_hit(trial), abs(target.miss(trial))))
  if not target.is_hit(best):
    errors.log.warning("the nearest file to the target has %.4g %s",
                       target.figure(best), target.unit)
  return best


class _AmortizedCurve:
  """Unrefined trials by log lambda, each made once."""

  def __init__(self, bench: trials.Workbench, target: Target):
    self._bench = bench
    self._target = target
    self.ends = math.log(bench.model.lambdas[0]), math.log(bench.model.lambdas[-1])
    self.trials: dict[float, trials.Trial] = {}

  def at(self, place: float) -> trials.Trial:
    if place not in self.trials:
      setting = self._bench.model.setting(math.exp(place))
      self.trials[place] = self._bench.measure(self._bench.analyze(setting), setting, decode=False)
    return self.trials[place]

  def refined(self, place: float, steps: int,
              time_share: float) -> tuple[family.Latents, trials.Trial]:
    bench, lmbda = self._bench, math.exp(place)
    setting = bench.setting(lmbda)
    latents = bench.refine(bench.analyze(setting), setting, bench.prices(lmbda), steps,
                           time_share=time_share)
    return latents, bench.measure(latents, setting, decode=False)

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


def _aim_and_refine(bench: trials.Workbench, target: Target,
                    curve: _AmortizedCurve, place: float) -> list[trials.Trial]:
  """Aims again after a miss, because a mask takes refined files far from the amortized curve."""
  _, probe = curve.refined(place, max(bench.recipe.steps // 5, 1), time_share=.1)
  misses = {place: target.miss(probe)}
  refined: list[trials.Trial] = []
  for _ in range(_FULL_RUNS):
    between = _root(misses)
    place = (curve.solve(target.miss(curve.at(place)) - misses[place])
             if between is None else between)
    if refined and place in misses:
      break
    run = _refine_into_window(bench, target, curve, place)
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


def _refine_into_window(bench: trials.Workbench, target: Target,
                        curve: _AmortizedCurve, place: float) -> list[trials.Trial]:
  """The full run, and short ones from its result that bend lambda a little."""
  steps = bench.recipe.steps
  start, first = curve.refined(place, steps, time_share=.6)
  setting, prices = bench.setting(math.exp(place)), bench.prices(math.exp(place))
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
    latents = bench.refine(start, setting, prices * math.exp(bend),
                           max(steps // 8, min(steps // 3, 10), 1),
                           bench.recipe.method.touch_up_start, time_share=.4)
    trial = tried[bend] = bench.measure(latents, setting, decode=False)
  return list(tried.values())
