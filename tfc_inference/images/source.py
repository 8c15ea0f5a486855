"""An image file as it is to be read, and what was learnt of it beforehand."""

import dataclasses
import importlib
from collections.abc import Callable
from typing import Any

import numpy as np
from PIL import Image

from tfc_inference import errors


@dataclasses.dataclass(frozen=True)
class Samples:
  """Pixels at the file's own depth.

  Attributes:
    values: `[height, width, channels]` of any type of number. Alpha, if any, is the channel
      after those of `mode`.
    mode: "L", "RGB", "CMYK" or "LAB", whose a and b are unsigned.
    matte: The colour, from 0 to 1, with which the file blended what is not opaque.
  """

  values: np.ndarray
  mode: str
  matte: float | tuple[float, ...] | None = None


@dataclasses.dataclass(frozen=True)
class Reader:
  """Stands in for Pillow where that would misread a file, or not read it.

  Attributes:
    size: Height and width.
    read: Decodes. It may add to its source's `info` and `losses`.
  """

  size: tuple[int, int]
  read: Callable[[], Samples]


@dataclasses.dataclass
class Source:
  """Pillow refuses some whole pictures for their metadata, so that is taken out first.

  Attributes:
    data: The file for Pillow.
    info: What was taken out, under the keys of Pillow's `info`, and under "colour_chunks",
      "colour_key", "significant_bits" and "white_is_zero".
    losses: A line for each thing that is left out.
    check_whole: Raises an `Error` for missing pixels that Pillow would fill in.
    reader: Decodes the file, if Pillow is not to.
    mend: Corrects what Pillow has loaded.
    crop: The part to show, before it is turned, as left, top, right and bottom.
    turn: The orientation, where the format overrules EXIF and XMP.
    is_turned: Whether the reader applies that orientation itself.
  """

  data: bytes
  info: dict[str, Any] = dataclasses.field(default_factory=dict)
  losses: list[str] = dataclasses.field(default_factory=list)
  check_whole: Callable[[], None] = lambda: None
  reader: Reader | None = None
  mend: Callable[[Image.Image], Image.Image] = lambda image: image
  crop: tuple[int, int, int, int] | None = None
  turn: int | None = None
  is_turned: bool = False


MORE_FRAMES = "only the first frame is kept"
MORE_CHANNELS = "channels that are neither colour nor transparency are left out"
NO_END = "the file's end is missing, but its pixels are whole"
REDUCED = "the depth is reduced to 8 bits"
BAD_PROFILE = "the colour profile is damaged and is left out"
_UNCHECKED = "is unchecked; look at the result before you delete the original"


def unchecked(what: str) -> str:
  return f"the reading of {what} {_UNCHECKED}"


def is_unchecked(loss: str) -> bool:
  return loss.endswith(_UNCHECKED)


def unsupported(what: str) -> errors.Error:
  return errors.Error(f"{what} cannot be read; export the picture as PNG")


def library(what: str, *names: str) -> Any:
  """The first that is installed of some modules of the extra `formats`."""
  for name in names:
    try:
      return importlib.import_module(name)
    except ImportError:
      continue
  raise errors.Error(f"this is a {what} file, which needs the extra `formats`; run: "
                     "pip install '.[formats]' in the checkout")
