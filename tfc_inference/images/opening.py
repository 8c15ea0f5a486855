"""Opens a file: tells its format, loads it with Pillow under our limits, and explains failures.

`Image.open` refuses or warns well below our limit, and its settings belong to the program.
"""

import contextlib
import io
import os
import re
import struct
from collections.abc import Iterator
from typing import Any

from PIL import ExifTags, Image, ImageFile

from tfc_inference import errors
from tfc_inference.images import pictures, source

# The name that `register_pillow` gives to .tfci files, which are no inputs for the encoder.
OWN_FORMAT = "TFCI"
# Their first bytes are proof enough.
_WITH_SIGNATURE = ("PNG", "JPEG", "WEBP", "TIFF", "GIF", "AVIF", "JPEG2000")
# How libraries say that a file is whole, but beyond them.
_BEYOND = re.compile(r"unsupported|not (yet )?(supported|implemented|available)|cannot find loader"
                     r"|unable to locate|no decoding plugin|security limit", re.IGNORECASE)
HEAD_BYTES = 4096
# Not those that other kinds of file have too, such as .raw, .hdr, .img and .pcd.
SUFFIX = re.compile(
    r"\.(apng|avifs?|bmp|cur|dcx|dds|dib|exr|fits|gif|hei[cf]s?|hif|icns|ico|j2[ck]|jfif|jp[2cefgx]"
    r"|jpeg|jxl|jxr|mpo|p[abfgnp]m|pcx|png|ps[bd]|qoi|sgi|tga|tiff?|webp|xbm|xcf|xpm"
    r"|3fr|arw|cr[23w]|dng|erf|fff|iiq|kdc|mef|mrw|nef|nrw|orf|pef|raf|rw[2l]|sr[2fw]|x3f)",
    re.IGNORECASE)

# Files of cameras that do not start as TIFF does, and Canon's, which mark their TIFF header.
_RAW = (rb"II\*\0....CR\x02|II\x1a\0\0\0HEAPCCDR|....ftypcrx .{0,128}CanonCR3|FUJIFILMCCD-RAW"
        rb"|IIR[OS]\x08\0|MMOR\0\0|IIU\0[\x08\x18]\0|\0MRM\0|FOVb..\0|(?:II\*\0....)?IIII.waR")
_JPEG_XL = rb"\xff\x0a|\0\0\0\x0cJXL \r\n\x87\n"
# Each is long enough that no text starts so by chance.
_SIGNATURES = {name: re.compile(pattern, re.DOTALL) for name, pattern in {
    "camera raw": _RAW,
    "PNG": rb"\x89PNG\r\n\x1a\n",
    "JPEG": rb"\xff\xd8\xff",
    "GIF": rb"GIF8[79]a",
    "WebP": rb"RIFF....WEBP",
    "TIFF": rb"II[*+]\0|MM\0[*+]",
    "JPEG 2000": rb"\0\0\0\x0cjP  \r\n\x87\n(?!....ftypmj)|\xff\x4f\xff\x51",
    "JPEG XL": _JPEG_XL,
    "JPEG XR": rb"II\xbc[\0\1]",
    "Photoshop": rb"8BPS\0[\1\2]",
    "BMP": rb"BM.{12}[\x0c\x10\x28\x34\x38\x40\x6c\x7c]\0\0\0",
    "Netpbm": rb"P[1-6](?:\s|#[^\r\n]*[\r\n])+\d+(?:\s|#[^\r\n]*[\r\n])+\d+\s",
    "PAM": rb"P7\n(?:#[^\n]*\n)*(?:WIDTH|HEIGHT|DEPTH|MAXVAL|TUPLTYPE) ",
    "PFM": rb"P[Ff]\s+\d+\s+\d+\s+-?\d",
    "QOI": rb"qoif\0",
    "DDS": rb"DDS \x7c\0\0\0",
    "ICO": rb"\0\0[\x01\x02]\0[\x01-\x40]\0...[\0\xff].{4}...\0..\0\0",
    "ICNS": rb"icns\0",
    "SGI": rb"\x01\xda[\0\1][\1\2]\0[\1-\3]",
    "Sun raster": rb"\x59\xa6\x6a\x95",
    "PCX": rb"\x0a[\0\2-\5]\x01[\1\2\4\x08]",
    "XPM": rb"/\* XPM \*/",
    "FITS": rb"SIMPLE  = {20}T",
    "OpenEXR": rb"\x76\x2f\x31\x01",
    "Radiance HDR": rb"#\?(?:RADIANCE|RGBE)\s",
    "GIMP": rb"gimp xcf (?:file|v\d{3})\0",
    "DICOM": rb".{128}DICM\x02\0",
}.items()}
_AVIF_BRANDS = {b"avif", b"avis"}
_HEIF_BRANDS = {b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx", b"mif1", b"mif2", b"msf1"}
# macOS puts such a file, named ._NAME, beside each one that it copies to a foreign disk.
_APPLE_DOUBLE = b"\0\x05\x16\x07"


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
  kind, cause = kind_of(data), None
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
  """The name that `formats.named_by` has for the format of a file that starts so."""
  if (kind := kind_of(head)) in ("PNG", "HEIC", "JPEG XL"):
    return kind  # Pillow has no plugin for two, and need not import all its plugins for PNG.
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


def is_picture(head: bytes, name: str) -> bool:
  """Whether a file is a picture or claims to be one, even if it cannot be read.

  Args:
    head: The first `HEAD_BYTES` of the file.
    name: Its name or its path.
  """
  return not head.startswith(_APPLE_DOUBLE) and (
      kind_of(head) is not None or bool(SUFFIX.fullmatch(os.path.splitext(name)[1])))


def kind_of(data: bytes) -> str | None:
  """The format that a file's first bytes stand for, as users know it."""
  head = data[:HEAD_BYTES]
  if head[4:8] == b"ftyp":
    listed = head[8:12] + head[16:int.from_bytes(head[:4], "big")]
    brands = {listed[place:place + 4] for place in range(0, len(listed), 4)}
    if brands & (_AVIF_BRANDS | _HEIF_BRANDS):
      return "AVIF" if brands & _AVIF_BRANDS else "HEIC"
  return next((name for name, pattern in _SIGNATURES.items() if pattern.match(head)), None)
