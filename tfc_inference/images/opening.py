"""Hands a file to the module that knows its format, and explains what goes wrong."""

import contextlib
import re
from collections.abc import Iterator

from PIL import Image

from tfc_inference import errors
from tfc_inference.images import (
    bmp,
    gif,
    heif,
    jpeg,
    jpeg2000,
    jpegxl,
    pillow,
    png,
    psd,
    raw,
    recognition,
    source,
    tiff_files,
)

OWN_FORMAT = pillow.OWN_FORMAT
format_of = pillow.format_of
_BY_KIND = {
    "AVIF": heif.take_apart_avif, "BMP": bmp.take_apart, "camera raw": raw.take_apart,
    "GIF": gif.take_apart, "HEIC": heif.take_apart_heic, "JPEG": jpeg.take_apart,
    "JPEG 2000": jpeg2000.take_apart, "JPEG XL": jpegxl.take_apart, "Photoshop": psd.take_apart,
    "PNG": png.take_apart, "TIFF": tiff_files.take_apart}
# How libraries say that a file is whole, but beyond them.
_BEYOND = re.compile(r"unsupported|not (yet )?(supported|implemented|available)|cannot find loader"
                     r"|unable to locate|no decoding plugin|security limit", re.IGNORECASE)


@contextlib.contextmanager
def explained() -> Iterator[None]:
  """Turns any failure to decode into an `Error`."""
  try:
    yield
  except (errors.Error, MemoryError):
    raise
  except Image.DecompressionBombError as error:
    raise errors.Error("Pillow does not read this format at this size; convert the image to "
                       "PNG") from error
  except Exception as error:  # Pillow's plugins raise errors of every type.
    cause = errors.first_line(error)
    if isinstance(error, NotImplementedError) or _BEYOND.search(cause):
      raise source.unsupported(f"this variant of the format ({cause})") from error
    raise errors.damaged(cause) from error


def take_apart(data: bytes) -> source.Source:
  return _BY_KIND.get(recognition.kind_of(data) or "", source.Source)(data)
