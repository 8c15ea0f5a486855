"""The encoder's options. Flags are checked here, before TensorFlow loads."""

import dataclasses
import hashlib
import inspect
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from tfc_inference import errors

# The paper's seven lambdas are qualities 1 to 7, and the dial goes on to 9.
PAPER_LAMBDAS = (.001, .0025, .005, .01, .02, .04, .08)
LAMBDAS = (*PAPER_LAMBDAS, .2, .5)
DEFAULT_QUALITY = 4
# The default model's where it aims at what people see. A photo then looks like its original.
VIEWING_QUALITY = 6
_QUALITIES = range(1, len(LAMBDAS) + 1)
METHODS = ("mean_field", "soft", "sga", "map", "ste", "noise", "anneal", "none")
BITS_BACK_METHODS = ("bb_sga", "bb_no_sga", "bb_plain")
# The evaluation's name for whichever method is the default.
REFINED = "refined"
PRESETS = ("fast", "default", "best", "paper")
METRICS = ("mse", "ms-ssim", "perceptual")
DEVICES = ("auto", "cpu", "gpu")
XLA_MODES = ("auto", "on", "off")
# From values, a temperature and a source of noise to what stands in for their rounding.
RoundingRule = Callable[[Any, Any, Any], Any]
# From decoded pixels and their originals to an error.
Metric = Callable[[Any, Any], Any]
# Takes the step, the temperature, the relaxed cost and the true cost.
Callback = Callable[[int, float, float, float], object]
# The methods that each setting has an effect on. The first is chosen if no method is given, and a
# caller's rounding rule counts as "sga".
_ANNEALED = ("sga", "anneal", "bb_sga")
SGA_SETTINGS = {"learning_rate": (*_ANNEALED, "map", "ste", "noise"),
                "start_temperature": _ANNEALED, "annealing_rate": _ANNEALED,
                "annealing_delay": _ANNEALED}
BBVI_SETTINGS = dict.fromkeys(("bbvi_steps", "bbvi_learning_rate"), ("bb_sga", "bb_no_sga"))
SETTINGS = BBVI_SETTINGS | SGA_SETTINGS
# The paper's. A receiver repeats these steps, and refuses a file that asks for more.
MOST_BBVI_STEPS = 2000
# A file holds BBVI's learning rate in one byte, as a count of such parts of a deviation.
BBVI_RATE_PARTS = 256
_DIALS = ("quality", "lmbda", "target_bpp", "target_psnr", "target_ssimulacra2")
# The least and the most that a number above 0 may be. They lie far beyond any use, and short of
# where float32, a counter or an array's size overflows.
_MAGNITUDES = {
    "lmbda": (1e-12, 1e12), "target_bpp": (1e-30, 1e30), "target_psnr": (1e-30, 1e30),
    "target_ssimulacra2": (1e-30, 100),
    "start_temperature": (1e-6, 1e3), "annealing_rate": (1e-30, 1e3),
    "annealing_delay": (1e-30, 1e7), "max_seconds": (1e-30, 1e30), "learning_rate": (1e-30, 1e6),
    "final_learning_rate": (1e-30, 1e6), "scale_min": (1e-9, 1e6), "scale_max": (1e-9, 1e6),
    "num_filters": (1, 2 ** 13), "num_latents": (1, 2 ** 13), "batchsize": (1, 2 ** 20),
    "patchsize": (1, 2 ** 17), "epochs": (1, 10 ** 12), "steps_per_epoch": (1, 10 ** 12),
    "max_validation_steps": (1, 2 ** 63 - 1), "preprocess_threads": (1, 2 ** 16),
    "refine_steps": (1, 10 ** 7), "num_shards": (1, 10 ** 9)}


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
  check_magnitudes({name: value})


def check_magnitudes(values: Mapping[str, Any]) -> None:
  """Refuses absurd numbers. Whether 0 or less makes sense is for each one's own check."""
  for name, (least, most) in _MAGNITUDES.items():
    value = values.get(name)
    if isinstance(value, int | float) and (abs(value) > most or 0 < value < least):
      limit = (f"at most {most:.10g}" if value > most else f"at least {least:g}" if value > 0
               else "positive")
      raise errors.Error(f"{'lambda' if name == 'lmbda' else name} must be {limit}, "
                         f"not {value!r:.40}")


def check_choice(name: str, value: str | None, known: Sequence[str]) -> None:
  if value not in (None, *known):
    raise errors.Error(f"unknown {name} {value!r}; choose from " + ", ".join(known))


def check_seed(seed: int) -> None:
  _check_whole("seed", seed, 2 ** 31 - 1)


def _check_whole(name: str, value: int, highest: int) -> None:
  if not (isinstance(value, numbers.Integral) and 0 <= value <= highest):
    raise errors.Error(
        f"{name} must be a whole number from 0 to {highest}, not {value!r}")


def _check_between(name: str, value: float | None, lowest: float, highest: float) -> None:
  if value is not None and not (isinstance(value, numbers.Real) and lowest <= value <= highest):
    raise errors.Error(
        f"{name} must be a number from {lowest:.8g} to {highest:.8g}, not {value!r:.40}")


def _check_callback(callback: Callback) -> None:
  try:
    inspect.signature(callback).bind(0, 0., 0., 0.)
  except TypeError as error:
    raise errors.Error("callback must be a function of (step, temperature, relaxed_cost, "
                       f"true_cost) ({errors.first_line(error)})") from error
  except ValueError:  # Not every callable has a signature.
    pass


def has_setting(method: str | RoundingRule | None, name: str) -> bool:
  """Whether one of `SETTINGS` has an effect on a method. The default method follows SGA's."""
  return ("sga" if method is None or callable(method) else method) in SETTINGS[name]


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
  metric: str | Metric | None = None
  importance: np.ndarray | None = dataclasses.field(default=None, compare=False)
  exact_hidden: bool = False
  max_seconds: float | None = None
  device: str | None = None
  xla: str | None = None
  target_ssimulacra2: float | None = None
  lossless: bool = False
  exact_alpha: bool = False
  grain: bool = True
  callback: Callback | None = dataclasses.field(default=None, compare=False)
  learning_rate: float | None = None
  start_temperature: float | None = None
  annealing_rate: float | None = None
  annealing_delay: float | None = None
  bbvi_steps: int | None = None
  bbvi_learning_rate: float | None = None

  def __post_init__(self) -> None:
    if self._dial_count > 1:
      raise errors.Error("give only one of quality, lambda, target_bpp, target_psnr, "
                         "target_ssimulacra2 and lossless")
    for name in (*_DIALS, "max_seconds"):
      check_positive(name, getattr(self, name))
    if self.quality is not None and not 1 <= self.quality <= len(LAMBDAS):
      raise errors.Error(f"quality must be from 1 to {len(LAMBDAS)}, not {self.quality}")
    if not callable(self.method):
      check_choice("method", self.method, METHODS + BITS_BACK_METHODS)
    if not callable(self.metric):
      check_choice("metric", self.metric, METRICS)
    for name, known in (("preset", PRESETS), ("device", DEVICES), ("xla", XLA_MODES)):
      check_choice(name, getattr(self, name), known)
    if self.steps is not None:
      _check_whole("steps", self.steps, 10 ** 7)
    check_seed(self.seed)
    if self.callback is not None:
      _check_callback(self.callback)
    self._check_settings()

  def _check_settings(self) -> None:
    for name in ("learning_rate", "start_temperature"):
      check_positive(name, getattr(self, name))
    for name in ("annealing_rate", "annealing_delay"):
      _check_between(name, getattr(self, name), 0, _MAGNITUDES[name][1])
    _check_between("bbvi_learning_rate", self.bbvi_learning_rate, 1 / BBVI_RATE_PARTS, 1)
    if self.bbvi_steps is not None:
      _check_whole("bbvi_steps", self.bbvi_steps, MOST_BBVI_STEPS)
    for name in self.settings:
      if self.lossless:
        raise errors.Error(f"{name} has no effect with lossless; leave one of them out")
      if self.method is None:
        object.__setattr__(self, "method", SETTINGS[name][0])
      if not has_setting(self.method, name):
        chosen = "a rounding rule" if callable(self.method) else f"the method {self.method}"
        raise errors.Error(f"{name} has no effect on {chosen}; leave it out, or choose from "
                           + ", ".join(SETTINGS[name]))

  @property
  def settings(self) -> list[str]:
    """The names of the `SETTINGS` that are given."""
    return [name for name in SETTINGS if getattr(self, name) is not None]

  def with_method(self, method: str | RoundingRule | None) -> "Options":
    """Returns these options for another method, without the settings that it does not have."""
    dropped: dict[str, Any] = {name: None for name in SETTINGS if not has_setting(method, name)}
    return dataclasses.replace(self, method=method, **dropped)

  @property
  def _dial_count(self) -> int:
    return sum(getattr(self, name) is not None for name in _DIALS) + bool(self.lossless)

  def for_default_model(self) -> "Options":
    """Fills in that model's defaults, which aim at what people see unless something else does."""
    if self.lossless or not self.is_for_viewing:
      return self
    return dataclasses.replace(self, metric="perceptual",
                               quality=self.quality if self._dial_count else VIEWING_QUALITY)

  @property
  def refines(self) -> bool:
    """Whether the search takes any step on y."""
    return not (self.lossless or self.steps == 0
                or self.method in ("none", "bb_no_sga", "bb_plain"))

  @property
  def runs_sga(self) -> bool:
    """Whether the search on y is SGA, by name or as the default of these options."""
    return self.method == "sga" or (
        self.method in (None, "none", *BITS_BACK_METHODS)
        and (self.preset == "paper" or not SGA_SETTINGS.keys().isdisjoint(self.settings)))

  @property
  def is_for_viewing(self) -> bool:
    """Whether the encoder minds what people see, and is not asked for a measure's score alone."""
    return (self.metric in (None, "perceptual") and self.lmbda is None and self.target_psnr is None
            and self.preset != "paper" and self.method in (None, "mean_field", "soft", "none"))

  @property
  def is_thorough(self) -> bool:
    """Whether a few percent are worth a few seconds."""
    return (self.steps != 0 and self.method != "none" and self.preset != "fast"
            and self.max_seconds is None)

  def identity(self) -> str:
    """What tells the output of these options from that of others, in the record of a job."""
    given = {name: value for name, value in vars(self).items() if name == "seed" or (
        value is not getattr(Options, name) and name not in ("device", "xla", "callback"))}
    # A function's text has its address, which is another in every process.
    given |= {name: f"{value.__module__}.{getattr(value, '__qualname__', type(value).__name__)}"
              for name, value in given.items() if callable(value)}
    if self.importance is not None:
      given["importance"] = hashlib.sha256(np.asarray(self.importance).tobytes()).hexdigest()
    return str(given)
