"""Opens and loads a file with Pillow under our limits, and explains what goes wrong.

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
from tfc_inference.images import pictures, recognition, source

# The name that `register_pillow` gives to .tfci files, which are no inputs for the encoder.
OWN_FORMAT = "TFCI"
# Their first bytes are proof enough.
_WITH_SIGNATURE = ("PNG", "JPEG", "WEBP", "TIFF", "GIF", "AVIF", "JPEG2000")
# How libraries say that a file is whole, but beyond them.
_BEYOND = re.compile(r"unsupported|not (yet )?(supported|implemented|available)|cannot find loader"
                     r"|unable to locate|no decoding plugin|security limit", re.IGNORECASE)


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
  """As `Image.open`: the image in `data`, with its pixels not loaded yet."""
  kind, cause = recognition.kind_of(data), None
  for name, factory in _accepting(data):
    try:
      image = factory((_ShortFirstRead if name == "WEBP" else io.BytesIO)(data), "")
    except (SyntaxError, IndexError, TypeError, struct.error) as error:
      if name == (kind or "").upper():
        cause = errors.first_line(error)
      continue
    pictures.check_size(image.height, image.width)
    return image
  if cause and not cause.startswith(("cannot handle", "unknown")):
    raise errors.damaged(cause)
  if kind:
    raise source.unsupported(f"this {kind} file" + (f" ({cause})" if cause else ""))
  raise errors.Error("not an image that Pillow reads; give a PNG, JPEG, WebP, TIFF, BMP or "
                     "PPM file")


def format_of(head: bytes) -> str | None:
  """Pillow's name for the format of a file that starts so."""
  if recognition.kind_of(head) == "PNG":
    return "PNG"  # Spares importing all of Pillow's plugins.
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
