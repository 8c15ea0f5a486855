"""The encoder's options. Flags are checked here, before TensorFlow loads."""

import dataclasses
import hashlib
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tfc_inference import errors

# The paper's seven lambdas are qualities 1 to 7, and the dial goes on to 9.
PAPER_LAMBDAS = (.001, .0025, .005, .01, .02, .04, .08)
LAMBDAS = (*PAPER_LAMBDAS, .2, .5)
DEFAULT_QUALITY = 4
_QUALITIES = range(1, len(LAMBDAS) + 1)
METHODS = ("mean_field", "soft", "sga", "map", "ste", "noise", "anneal", "none")
BITS_BACK_METHODS = ("bb_sga", "bb_no_sga", "bb_plain")
# The evaluation's name for whichever method is the default.
REFINED = "refined"
CLASSICAL = ("jpeg", "jpeg2000", "webp", "avif")
PRESETS = ("fast", "default", "best", "paper")
METRICS = ("mse", "ms-ssim")
DEVICES = ("auto", "cpu", "gpu")
XLA_MODES = ("auto", "on", "off")
# From values, a temperature and a source of noise to what stands in for their rounding.
RoundingRule = Callable[[Any, Any, Any], Any]


def lambda_of(quality: float) -> float:
  return math.exp(np.interp(quality, _QUALITIES, np.log(LAMBDAS)))


def default_level(lambdas: Sequence[float]) -> int:
  """Which of a model's lambdas it codes with when none is asked for."""
  return DEFAULT_QUALITY - 1 if tuple(lambdas) == LAMBDAS else len(lambdas) // 2


def check_positive(name: str, value: float | None) -> None:
  if value is not None and not (
      isinstance(value, numbers.Real) and 0 < value < math.inf):
    name = "lambda" if name == "lmbda" else name
    raise errors.Error(f"{name} must be a number above 0, not {value!r}")


def check_choice(name: str, value: str | None, known: Sequence[str]) -> None:
  if value not in (None, *known):
    raise errors.Error(f"unknown {name} {value!r}; choose from " + ", ".join(known))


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
  method: str | RoundingRule | None = None
  steps: int | None = None
  seed: int = 0
  metric: str | None = None
  importance: np.ndarray | None = dataclasses.field(default=None, compare=False)
  exact_hidden: bool = False
  max_seconds: float | None = None
  device: str | None = None
  xla: str | None = None

  def __post_init__(self) -> None:
    dials = ("quality", "lmbda", "target_bpp", "target_psnr")
    if sum(getattr(self, name) is not None for name in dials) > 1:
      raise errors.Error("give only one of quality, lambda, target_bpp and "
                         "target_psnr")
    for name in (*dials, "max_seconds"):
      check_positive(name, getattr(self, name))
    if self.quality is not None and not 1 <= self.quality <= len(LAMBDAS):
      raise errors.Error(f"quality must be from 1 to {len(LAMBDAS)}, not {self.quality}")
    if not callable(self.method):
      check_choice("method", self.method, METHODS + BITS_BACK_METHODS)
    for name, known in (("preset", PRESETS), ("metric", METRICS), ("device", DEVICES),
                        ("xla", XLA_MODES)):
      check_choice(name, getattr(self, name), known)
    if self.steps is not None:
      _check_whole("steps", self.steps, 10 ** 7)
    check_seed(self.seed)

  @property
  def refines(self) -> bool:
    """Whether the search takes any step on y."""
    return self.steps != 0 and self.method not in ("none", "bb_no_sga", "bb_plain")

  def identity(self) -> str:
    """What tells the output of these options from that of others, in the record of a job."""
    given = {name: value for name, value in vars(self).items()
             if value is not None and value is not False and name not in ("device", "xla")}
    if self.importance is not None:
      given["importance"] = hashlib.sha256(np.asarray(self.importance).tobytes()).hexdigest()
    return str(given)
