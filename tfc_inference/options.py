"""The encoder's options. Flags are checked here, before TensorFlow loads."""

import dataclasses
import math
import numbers
from collections.abc import Sequence

import numpy as np

from tfc_inference import errors

# The paper's seven lambdas are qualities 1 to 7, and the dial goes on to 9.
PAPER_LAMBDAS = (.001, .0025, .005, .01, .02, .04, .08)
LAMBDAS = (*PAPER_LAMBDAS, .2, .5)
DEFAULT_QUALITY = 4
_QUALITIES = range(1, len(LAMBDAS) + 1)
METHODS = ("soft", "sga", "map", "ste", "noise", "anneal", "none")
BITS_BACK_METHODS = ("bb_sga", "bb_no_sga", "bb_plain")
CLASSICAL = ("jpeg", "jpeg2000", "webp", "avif")
PRESETS = ("fast", "default", "best", "paper")


def lambda_of(quality: float) -> float:
  return math.exp(np.interp(quality, _QUALITIES, np.log(LAMBDAS)))


def quality_of(lmbda: float) -> float:
  return float(np.interp(math.log(lmbda), np.log(LAMBDAS), _QUALITIES))


def default_level(lambdas: Sequence[float]) -> int:
  """Which of a model's lambdas it codes with when none is asked for."""
  return DEFAULT_QUALITY - 1 if tuple(lambdas) == LAMBDAS else len(lambdas) // 2


def check_positive(name: str, value: float | None) -> None:
  if value is not None and not (
      isinstance(value, numbers.Real) and 0 < value < math.inf):
    name = "lambda" if name == "lmbda" else name
    raise errors.Error(f"{name} must be a number above 0, not {value!r}")


def check_seed(seed: int) -> None:
  _check_whole("seed", seed, 2 ** 31 - 1)


def _check_whole(name: str, value: int, highest: int) -> None:
  if not (isinstance(value, numbers.Integral) and 0 <= value <= highest):
    raise errors.Error(
        f"{name} must be a whole number from 0 to {highest}, not {value!r}")


@dataclasses.dataclass(frozen=True)
class Options:
  """The keyword arguments of `compress`, which documents them."""

  quality: float | None = None
  lmbda: float | None = None
  target_bpp: float | None = None
  target_psnr: float | None = None
  preset: str | None = None
  method: str | None = None
  steps: int | None = None
  seed: int = 0

  def __post_init__(self) -> None:
    dials = ("quality", "lmbda", "target_bpp", "target_psnr")
    if sum(getattr(self, name) is not None for name in dials) > 1:
      raise errors.Error("give only one of quality, lambda, target_bpp and "
                         "target_psnr")
    for name in dials:
      check_positive(name, getattr(self, name))
    if self.quality is not None and not 1 <= self.quality <= len(LAMBDAS):
      raise errors.Error(f"quality must be from 1 to {len(LAMBDAS)}, not {self.quality}")
    for name, known in (("preset", PRESETS), ("method", METHODS + BITS_BACK_METHODS)):
      if getattr(self, name) not in (None, *known):
        raise errors.Error(f"unknown {name} {getattr(self, name)!r}; choose from "
                           + ", ".join(known))
    if self.steps is not None:
      _check_whole("steps", self.steps, 10 ** 7)
    check_seed(self.seed)
