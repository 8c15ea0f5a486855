"""A rate, a PSNR or a score that a file must meet."""

import dataclasses
import math
from collections.abc import Callable

from tfc_inference import options
from tfc_inference.encoder import candidates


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
