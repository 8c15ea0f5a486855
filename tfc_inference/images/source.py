"""An image file as it is to be read, and what was learnt of it beforehand."""

import dataclasses
import importlib
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from PIL import Image

from tfc_inference import errors

VIDEO = "the video in this motion photo is left out"
GAIN_MAP = "the HDR gain map is left out, so highlights are as on an ordinary screen"
DEPTH_MAP = "the depth map is left out"
_MOVIE = re.compile(rb"\0\0\0.ftyp|MotionPhoto_Data", re.DOTALL)
_MOTION = re.compile(rb"""(?:MicroVideo|MotionPhoto)\s*(?:=\s*["']|>)\s*1""")
_GAIN = re.compile(rb"hdrgm:Version|HDRGainMapVersion|urn:iso:std:iso:ts:21496")
# Cameras end ordinary photos with a few notes of their own.
_MOST_NOTES = 1024
_POINTER = rb"(?:G?Camera:(?:MicroVideo|MotionPhoto)\w*|G?Container:Directory|hdrgm:\w+)"
_POINTERS = re.compile(rb"""\s%s\s*=\s*(?:"[^"]*"|'[^']*')|<(%s)\b[^<>]*(?:/>|>.*?(?:</\1>|\Z))"""
                       % (_POINTER, _POINTER), re.DOTALL)


def trailer_losses(trailer: bytes, xmp: bytes, is_expected: bool = False) -> list[str]:
  """A line for each thing that follows a picture's end.

  Args:
    trailer: Those bytes.
    xmp: The picture's XMP data.
    is_expected: Whether the file announced more frames there.
  """
  trailer, lines = trailer.strip(b"\0\xff"), []
  if trailer and (_MOTION.search(xmp) or _MOVIE.search(bytes(3) + trailer)):
    lines.append(VIDEO)
  if trailer and (_GAIN.search(xmp) or _GAIN.search(trailer)):
    lines.append(GAIN_MAP)
  if len(trailer) > _MOST_NOTES and not lines and not is_expected:
    lines.append(f"{len(trailer):,} bytes after the picture's end are left out")
  return lines


def without_pointers(xmp: bytes) -> bytes:
  """A viewer would look for the video or the gain map that the XMP data promises."""
  return _POINTERS.sub(b"", xmp)


def boxes(data: bytes) -> Iterator[tuple[bytes, bytes]]:
  """Each box's name and contents. The last may be cut short."""
  place = 0
  while place + 8 <= len(data):
    size, start = int.from_bytes(data[place:place + 4], "big"), place + 8
    if size == 1:
      size, start = int.from_bytes(data[start:start + 8], "big"), start + 8
    end = place + size if size else len(data)
    if end < start:
      return
    yield data[place + 4:place + 8], data[start:end]
    place = end


def first_boxes(data: bytes) -> dict[bytes, bytes]:
  """The first box of each name."""
  return dict(reversed(list(boxes(data))))


def make_box(name: bytes, body: bytes) -> bytes:
  return (8 + len(body)).to_bytes(4, "big") + name + body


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
