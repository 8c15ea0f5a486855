"""From pictures and options to files."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

from tfc_inference import errors, options
from tfc_inference.encoder import aiming, candidates, modes, rate_control, screen, weighting
from tfc_inference.format import container
from tfc_inference.images import pictures
from tfc_inference.models.bits_back import algorithm_1
from tfc_inference.search import interface, methods
from tfc_inference.tf_runtime import devices


@dataclasses.dataclass(frozen=True)
class Encoder:
  """A model with options that suit it."""

  model: interface.Model
  chosen: options.Options
  plan: devices.DeviceConfig
  show_progress: bool = False
  bits_back_kind: container.Kind = container.Kind.BITS_BACK

  def __post_init__(self) -> None:
    if self.chosen.quality is not None and len(self.model.lambdas) < 2:
      raise errors.Error("quality needs a variable-rate model; with this one, set "
                         "lambda")
    highest = len(options.PAPER_LAMBDAS)
    if (self.chosen.quality or 0) > highest and self.model.lambdas[-1] <= options.PAPER_LAMBDAS[-1]:
      raise errors.Error(f"quality must be from 1 to {highest} with this model, not "
                         f"{self.chosen.quality:g}")
    if self.chosen.lossless and not self.model.has_lossless:
      raise errors.Error("this model has no lossless files, and they carry no side information; "
                         "use the default model")
    if self.chosen.method in options.BITS_BACK_METHODS:
      algorithm_1.require_model(self.model)
    if self.search_config.steps:  # Making the recipe checks that the method suits the model.
      self.model.check_refinable()

  @classmethod
  def of(cls, model: interface.Model, chosen: options.Options, **others: Any) -> "Encoder":
    """On the first device that the options allow."""
    return cls(model, chosen, devices.choose(chosen.device, chosen.xla)[0], **others)

  @property
  def lmbda(self) -> float:
    if self.chosen.quality is not None:
      return options.lambda_of(self.chosen.quality)
    return self.chosen.lmbda or self.model.default_lambda

  def encode(self, batch: Sequence[pictures.Picture],
             side_info: bytes = b"") -> list[candidates.Candidate]:
    """Codes pictures of one size. Short of memory, one picture goes on in smaller tiles."""
    try:
      with self.plan.applied():
        return self._encode(batch, side_info)
    except Exception as error:
      leaner = self.plan.leaner()
      if not (errors.is_out_of_memory(error) and leaner and len(batch) == 1):
        raise
    errors.log.warning("out of memory; trying again with smaller tiles")
    return dataclasses.replace(self, plan=leaner).encode(batch, side_info)

  def _encode(self, batch: Sequence[pictures.Picture],
              side_info: bytes) -> list[candidates.Candidate]:
    if target := rate_control.Target.of(self.chosen):
      return [aiming.search(self.workbench([picture], side_info), target) for picture in batch]
    bench = self.workbench(batch, side_info)
    if self.chosen.lossless:
      return [exact for index in range(len(batch))
              if (exact := screen.exact(bench, math.inf, index))]
    # A model's own encoder needs neither a lambda nor latents, and some models give neither.
    return (not self.search_config.steps and bench.unrefined()) or modes.best(bench, self.lmbda)

  @property
  def search_config(self) -> methods.SearchConfig:
    return methods.search_config(self.chosen, self.model)

  def workbench(self, batch: Sequence[pictures.Picture],
                side_info: bytes = b"") -> candidates.Workbench:
    return candidates.Workbench(
        self.model, [weighting.WeightedImage.of(picture, self.chosen) for picture in batch],
        self.search_config,
        self.plan, self.chosen.seed, self._writer(side_info), self.show_progress,
        self.chosen.is_thorough)

  def _writer(self, side_info: bytes) -> candidates.Writer:
    if side_info or self.model.carries_side_info:
      return algorithm_1.Writer(algorithm_1.require_model(self.model),
                                algorithm_1.schedule(self.chosen),
                                side_info, self.bits_back_kind)
    return lambda *arguments: (self.model.write(*arguments), None)
