"""Reads an input to be compressed, and tells what its output will lack."""

import dataclasses
import math

from tfc_inference import errors
from tfc_inference.images import image_files, pictures, source
from tfc_inference.models import folders
from tfc_inference.options import Options

NO_METADATA = "the metadata is left out"


@dataclasses.dataclass(frozen=True)
class Reader:
  """What the user wants kept of each input.

  Attributes:
    keep_metadata: None if they did not say. Then only a model of ours carries it, since the files
      of TFC's models are compared with those of their scripts.
    allow_loss: Whether to accept a file that loses pages, frames or most of its levels.
  """

  keep_metadata: bool | None = None
  allow_loss: bool = False

  def read(self, data: bytes, path: str, model_path: str,
           options: Options) -> tuple[pictures.Picture, list[str]]:
    """Returns the picture in the file's `data`, and a line for each thing that is left out."""
    with errors.about(path):
      picture, losses = image_files.decode(data, self.keep_metadata is not False, options.lossless,
                                           self.allow_loss)
    if self.allow_loss and picture.pixels.itemsize > 1 and model_path != folders.DEFAULT:
      picture, losses = picture.to_8_bits(), [*losses, source.REDUCED]  # No other has 16 bits.
    if self.keep_metadata is None and not folders.weights_path(model_path):
      losses += [f"{NO_METADATA}; --keep_metadata carries it"] * has_metadata(picture.metadata)
      picture = dataclasses.replace(picture, metadata=pictures.Metadata())
    return picture, losses


DEFAULT = Reader()


def has_metadata(found: pictures.Metadata) -> bool:
  """Whether there is more than a resolution of square pixels, which nobody would miss."""
  return bool(found.exif or found.xmp or (found.dpi and found.dpi[0] != found.dpi[1]))


def warn(path: str, losses: list[str]) -> None:
  for loss in losses:
    errors.log.warning("%s: %s", path, loss)


def true_psnr(psnr: float, losses: list[str]) -> float | None:
  """The PSNR to report. An infinite one would pass a file with `losses` off as its original."""
  return None if losses and math.isinf(psnr) else psnr
