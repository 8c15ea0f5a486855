"""Everything that describes a training run. The flags of `train` fill it."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

from tfc_inference import errors, options

DEFAULT_ARCHITECTURE = "hyperprior"
# These leave the weights alone, or (epochs) are meant to be raised on a rerun.
_FREE_ON_RESUME = ("model_path", "train_path", "epochs", "max_validation_steps",
                   "preprocess_threads", "check_numerics", "verbose", "device")


@dataclasses.dataclass(frozen=True)
class Settings:
  """The flags of `train`, which docs/models.md explains. A width of None is the warm start's."""

  model_path: str
  lmbda: float | None = None
  train_glob: str | None = None
  num_filters: int | None = None
  num_scales: int = 64
  scale_min: float = .11
  scale_max: float = 256.
  train_path: str = "/tmp/train_bmshj2018"
  batchsize: int = 8
  patchsize: int = 256
  epochs: int = 1000
  steps_per_epoch: int = 1000
  max_validation_steps: int = 16
  preprocess_threads: int = 16
  precision_policy: str | None = None
  check_numerics: bool = False
  num_latents: int | None = None
  variable_rate: bool = False
  optimizer: str = "soap"
  learning_rate: float | None = None
  warm_start: str | None = None
  realign: bool = False
  augment: bool = False
  seed: int = 0
  bits_back: bool = False
  architecture: str | None = None
  validation_glob: str | None = None
  harden: bool = False
  device: str | None = None
  verbose: bool = False
  refine_steps: int = 0
  final_learning_rate: float | None = None

  def __post_init__(self) -> None:
    for name in ("lmbda", "num_filters", "num_latents", "scale_min", "scale_max",
                 "batchsize", "patchsize", "epochs", "steps_per_epoch",
                 "learning_rate"):
      options.check_positive(name, getattr(self, name))
    options.check_seed(self.seed)
    if self.final_learning_rate is not None:
      if not 0 <= self.final_learning_rate < math.inf:
        raise errors.Error("final_learning_rate must be 0 or more")
      if self.optimizer != "soap":
        raise errors.Error("--final_learning_rate is for soap; adam keeps one rate")
    if not 2 <= self.num_scales <= 1024:
      raise errors.Error("num_scales must be from 2 to 1024")
    if math.log(self.scale_max / self.scale_min) * 1000 < self.num_scales:
      raise errors.Error("scale_max must be well above scale_min")
    if self.variable_rate and self.lmbda is not None:
      raise errors.Error("give either --lambda or --variable_rate, not both")
    if self.realign and self.warm_start is None:
      raise errors.Error("--realign changes a trained model; give one with --warm_start")
    if self.refine_steps < 0:
      raise errors.Error("refine_steps must be 0 or more")
    if self.refine_steps and self.warm_start is None:
      raise errors.Error("--refine_steps is for a trained model; give one with --warm_start")
    if self.bits_back and self.architecture not in (None, DEFAULT_ARCHITECTURE):
      raise errors.Error("bits-back coding needs the paper's hyper-latents; leave out "
                         "--architecture")
    if self.max_validation_steps < -1:
      raise errors.Error("max_validation_steps must be -1 or more")

  def lambdas(self, levels: Sequence[float], inherited: Sequence[float] | None) -> Sequence[float]:
    """The lambdas to train: all `levels` at a variable rate, else one, or the warm start's."""
    if self.variable_rate:
      return levels
    return [self.lmbda] if self.lmbda else inherited or [.01]

  def binding(self) -> dict[str, Any]:
    """The settings that a backup must share with the run that resumes it."""
    return {name: value for name, value in vars(self).items()
            if name not in _FREE_ON_RESUME}
