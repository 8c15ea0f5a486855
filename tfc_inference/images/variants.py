"""Judges a file that Pillow has opened: checked by our tests, known to go wrong, or unchecked."""

import struct
from typing import Any

from PIL import Image

from tfc_inference.images import bmp, source

# Pillow's names. The modules of PNG, JPEG and TIFF know which of their layouts are checked.
CHECKED = ("AVIF", "BMP", "GIF", "JPEG", "PNG", "PPM", "QOI", "TGA", "TIFF", "WEBP")
_TGA_END = b"TRUEVISION-XFILE.\0"
_TGA_PREMULTIPLIED = 4


def judge(image: Any, file: source.Source) -> None:
  """Takes an image that is not loaded yet, and notes in `file` what it finds."""
  if image.format not in CHECKED:
    file.losses.append(source.unchecked(f"{image.format} files"))
  if image.format == "TGA":
    _note_tga(image, file)
  elif image.format == "PPM":
    _note_netpbm(image, file)
  elif image.format == "FITS" and image.tile[0].args[0] in ("I;16", "I", "F"):
    raise source.unsupported("FITS with more than 8 bits")  # Older Pillows swap the bytes.
  elif (image.format == "SGI" and file.data[3] == 2) or (
      image.format == "DDS" and getattr(image, "pixel_format", "").startswith("BC6")):
    file.losses.append(source.REDUCED)
  elif image.format == "JPEG":
    image.decodermaxblock = len(file.data)  # libjpeg cannot pause in arithmetic coding.
    if image.info.get("jfif_unit") == 0:
      file.info["aspect"] = image.info.get("jfif_density")


def _note_netpbm(image: Any, file: source.Source) -> None:
  """One file may hold several pictures, end to end."""
  file.info["may_be_dark"] = True  # It declares its white.
  if file.data[:2] in (b"P4", b"P5", b"P6"):
    start, most = image.tile[0].offset, image.tile[0].args[-1]
    is_deep = image.mode == "I" or (isinstance(most, int) and most > 255)
    row = ((image.width + 7) // 8 if image.mode == "1"
           else image.width * len(image.getbands()) * (1 + is_deep))
    if file.data[start + row * image.height:].lstrip().startswith(b"P"):
      file.losses.append(source.MORE_FRAMES)


def _opaque(image: Image.Image) -> Image.Image:
  shown = image.convert("RGBA")
  return image if shown.getchannel("A").getextrema() == (255, 255) else shown.convert("RGB")


def _note_tga(image: Image.Image, file: source.Source) -> None:
  data = file.data
  bits, alpha_bits = data[7 if data[1] else 16], data[17] & 15
  start = int.from_bytes(data[-26:-22], "little") if data.endswith(_TGA_END) else 0
  extension = data[start:start + 495] if start else b""
  if bits == 16 and image.mode in ("RGBA", "P"):
    if alpha_bits:  # Programs disagree on which value of that bit is opaque.
      file.losses.append(source.unchecked("TGA with one bit of transparency"))
    else:
      file.mend = _opaque
  elif not alpha_bits:
    file.mend = bmp.without_empty_alpha
  if len(extension) == 495:
    width, height, gamma, gamma_by = struct.unpack_from("<4H", extension, 474)
    file.info["aspect"] = height, width
    if gamma and gamma_by and abs(gamma / gamma_by - 2.2) > .05 and gamma != gamma_by:
      file.losses.append("the gamma is left out")
    if extension[494] == _TGA_PREMULTIPLIED and image.mode == "RGBA":
      file.mend = lambda loaded: Image.merge("RGBa", loaded.split()).convert("RGBA")
