"""From images and options to files, in three stages: prepare, search and finish."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from tfc_inference import errors
from tfc_inference.encoder import evenness, modes, rate_control, screen, weighting
from tfc_inference.encoder.candidates import Candidate, ImageEncoder
from tfc_inference.format.container import Kind
from tfc_inference.images import pictures
from tfc_inference.options import BITS_BACK_METHODS, PAPER_LAMBDAS, Options, lambda_of
from tfc_inference.search import interface, methods, tiled
from tfc_inference.tf_runtime import devices


@dataclasses.dataclass(frozen=True)
class Encoder:
  """A model with options that suit it, on one device. Making one checks that they do."""

  model: interface.Model
  options: Options
  device_config: devices.DeviceConfig
  show_progress: bool = False
  bits_back_kind: Kind = Kind.BITS_BACK
  # In place of `tiled.refine`, for a search that another process runs.
  refine: tiled.Refine | None = None

  def __post_init__(self) -> None:
    if self.model.is_default:
      object.__setattr__(self, "options", self.options.for_default_model())
    quality, highest = self.options.quality, len(PAPER_LAMBDAS)
    if quality is not None and len(self.model.lambdas) < 2:
      raise errors.Error("quality needs a variable-rate model; with this one, set lambda")
    if (quality or 0) > highest and self.model.lambdas[-1] <= PAPER_LAMBDAS[-1]:
      raise errors.Error(f"quality must be from 1 to {highest} with this model, not {quality:g}")
    if self.options.lossless and Kind.LOSSLESS not in self.model.kinds:
      raise errors.Error("this model has no lossless files, and they carry no side information; "
                         "use the default model")
    if self.options.method in BITS_BACK_METHODS:
      self.model.side_info_coder()
    if self.search_config.steps:
      self.model.check_refinable()

  @classmethod
  def of(cls, model: interface.Model, options: Options, **others: Any) -> "Encoder":
    """Returns an encoder on the first device that the options allow."""
    return cls(model, options, devices.choose(options.device, options.xla)[0], **others)

  @property
  def lmbda(self) -> float:
    if self.options.quality is not None:
      return lambda_of(self.options.quality)
    return self.options.lmbda or self.model.default_lambda

  @functools.cached_property
  def search_config(self) -> methods.SearchConfig:
    return methods.search_config(self.options, self.model)

  def new_search(self) -> tiled.Search:
    """Returns a search with the whole of the time budget before it."""
    return tiled.Search(self.model, self.search_config, self.device_config, self.options.seed,
                        self.show_progress, self.refine)

  def for_image(self, picture: pictures.Picture, side_info: bytes = b"") -> ImageEncoder:
    if side_info or Kind.BITS_BACK in self.model.kinds:
      coder = self.model.side_info_coder().sender(picture.size, self.options, side_info,
                                                  self.bits_back_kind)
    else:
      coder = self.model.latent_coder(picture.size)
    return ImageEncoder(weighting.WeightedImage.of(picture, self.options), coder,
                        bool(self.search_config.steps), self.options.is_thorough)

  def encode(self, batch: Sequence[pictures.Picture], side_info: bytes = b"") -> list[Candidate]:
    """Codes images of one size. Short of memory, a single one goes on in smaller tiles."""
    if any(picture.pixels.dtype != np.uint8 for picture in batch):
      if not self.options.lossless:
        raise errors.Error("the image has dtype uint16, which only lossless keeps; or scale it to "
                           "0..255, round it and cast it to uint8")
      return [self.encode([picture], side_info)[0] if picture.pixels.dtype == np.uint8
              else screen.lossless_16_bits(self.model, picture) for picture in batch]
    try:
      with self.device_config.applied():
        return self._encode([self.for_image(picture, side_info) for picture in batch])
    except Exception as error:
      leaner = self.device_config.leaner()
      if not (errors.is_out_of_memory(error) and leaner and len(batch) == 1):
        raise
    errors.log.warning("out of memory; trying again with smaller tiles")
    return dataclasses.replace(self, device_config=leaner).encode(batch, side_info)

  def _encode(self, batch: Sequence[ImageEncoder]) -> list[Candidate]:
    if target := rate_control.Target.of(self.options):
      return [rate_control.meet(target, image, self.new_search()) for image in batch]
    if self.options.lossless:
      return [exact for image in batch if (exact := screen.lossless_file(image, math.inf))]
    # A model's own encoder needs neither a lambda nor latents, and some models give neither.
    if not self.search_config.steps and (
        files := [file for image in batch if (file := image.unrefined())]):
      return files
    search = self.new_search()
    prepared, latents = zip(*(modes.prepare(image, evenness.lambda_for(image, self.lmbda), search)
                              for image in batch), strict=True)
    latents = search.refine_batch([each.problem() for each in prepared], latents)
    return list(map(modes.finish, prepared, latents))
