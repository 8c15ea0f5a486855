"""Opens and loads a file with Pillow under our limits, whatever its global settings are.

`Image.open` refuses or warns well below our limit, and its settings belong to the program.
"""

import contextlib
import io
import re
import struct
from collections.abc import Iterator
from typing import Any

from PIL import ExifTags, Image, ImageFile

from tfc_inference import errors
from tfc_inference.imaging import jpeg, pictures, png, source, tiff

# The name that `register_pillow` gives to .tfci files, which are no inputs for the encoder.
OWN_FORMAT = "TFCI"
# Their first bytes are proof enough.
_WITH_SIGNATURE = ("PNG", "JPEG", "WEBP", "TIFF", "GIF", "AVIF", "JPEG2000")
_GIF_EXTENSION, _GIF_CONTROL = b"!", b"\xf9"
# The colour box of an AVIF file: primaries and transfer function, as in PNG's cICP.
_AVIF_COLOUR = re.compile(rb"colrnclx\0(.)\0(.)", re.DOTALL)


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
    raise errors.damaged(errors.first_line(error)) from error


def take_apart(data: bytes) -> source.Source:
  if data.startswith(png.SIGNATURE):
    return png.take_apart(data)
  if data.startswith(jpeg.SIGNATURE):
    return jpeg.take_apart(data)
  if data.startswith(tiff.SIGNATURES):
    return tiff.take_apart(data)
  if data.startswith((b"GIF87a", b"GIF89a")):
    return source.Source(_without_disposal(data))
  if data[4:8] == b"ftyp":
    return source.Source(data, _avif_colour(data))
  return source.Source(data)


def _without_disposal(gif: bytes) -> bytes:
  """Pillow applies its limit to what would replace the first frame, which nobody sees."""
  place = 13 + (6 << (gif[10] & 7) if gif[10] & 0x80 else 0)
  while gif[place:place + 1] == _GIF_EXTENSION:
    if gif[place + 1:place + 2] == _GIF_CONTROL:
      return gif[:place + 3] + bytes([gif[place + 3] & ~0x1c]) + gif[place + 4:]
    place += 2
    while gif[place]:
      place += 1 + gif[place]
    place += 1
  return gif


def _avif_colour(data: bytes) -> dict[str, Any]:
  """Pillow passes on a profile, but not these numbers."""
  boxes = data.partition(b"mdat")[0]
  match = _AVIF_COLOUR.search(boxes)
  if not match or b"colrprof" in boxes:
    return {}
  # 2 is "unspecified", and viewers show the curves of video, 1 and 6, as sRGB's.
  primaries = b"\1" if match[1] == b"\2" else match[1]
  transfer = b"\x0d" if match[2] in b"\1\2\6" else match[2]
  return {"colour_chunks": {"cICP": primaries + transfer + b"\0\1"}}


class _ShortFirstRead(io.BytesIO):
  """Keeps the size out of the bytes by which Pillow's WebP reader applies its limit."""

  def read(self, size: int | None = -1) -> bytes:
    return super().read(min(size, 16) if size is not None and self.tell() == 0 else size)


def _accepting(head: bytes) -> Iterator[tuple[str, Any]]:
  """The formats that may start so, the common ones first, and what opens each."""
  tried = set()
  for register in (Image.preinit, Image.init):
    register()
    for name in [name for name in Image.ID if name not in tried and name != OWN_FORMAT]:
      tried.add(name)
      factory, accept = Image.OPEN[name]
      with contextlib.suppress(SyntaxError, IndexError, TypeError, struct.error):
        verdict = accept is None or accept(head[:16])
        # A string says that Pillow was built without the format.
        if verdict and not isinstance(verdict, str):
          yield name, factory


def header(data: bytes) -> ImageFile.ImageFile:
  """The image, not loaded yet."""
  for name, factory in _accepting(data):
    try:
      image = factory((_ShortFirstRead if name == "WEBP" else io.BytesIO)(data), "")
    except (SyntaxError, IndexError, TypeError, struct.error):
      continue
    pictures.check_size(image.height, image.width)
    return image
  raise errors.Error("not an image that Pillow reads; give a PNG, JPEG, WebP, TIFF, BMP or "
                     "PPM file")


def format_of(head: bytes) -> str | None:
  """Pillow's name for the format of a file that starts so."""
  for name, factory in _accepting(head):
    if name in _WITH_SIGNATURE:
      return name
    with contextlib.suppress(Exception):
      return factory(io.BytesIO(head), "").format
  return None


def load(image: Any) -> None:
  """Decodes the pixels, and refuses a cut file even if the program lets Pillow take them."""
  if image.format == "TIFF":  # It applies Pillow's limit if it has to allocate.
    stored = image.tag_v2[ExifTags.Base.ImageWidth], image.tag_v2[ExifTags.Base.ImageLength]
    image.im = Image.new(image.mode, stored, None).im
  read = getattr(image, "load_read", lambda size: image.fp.read(size))

  def read_or_refuse(size: int) -> bytes:
    if data := read(size):
      return data
    raise errors.damaged("pixels are missing")

  image.load_read = read_or_refuse
  try:
    image.load()
  finally:
    del image.load_read
