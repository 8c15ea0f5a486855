"""Reads image files as a viewer shows them, and writes PNG."""

import contextlib
import io
import warnings
from collections.abc import Iterator

import numpy as np
from PIL import Image, ImageOps, PngImagePlugin

from tfc_inference import errors
from tfc_inference.imaging import colour, pictures
from tfc_inference.runtime import files

_WIDE_MODES = ("I", "F", "I;16", "I;16B", "I;16L", "I;16N")


@contextlib.contextmanager
def _opened(data: bytes) -> Iterator[Image.Image]:
  """Reads the header, and explains any failure to decode the rest."""
  # Pillow's own limit is below ours, which is checked next.
  Image.MAX_IMAGE_PIXELS = None
  try:
    with warnings.catch_warnings():
      warnings.simplefilter("ignore")
      with Image.open(io.BytesIO(data)) as image:
        pictures.check_size(image.height, image.width)
        yield image
  except (errors.Error, MemoryError):
    raise
  except Image.UnidentifiedImageError as error:
    raise errors.Error("not an image that Pillow reads; give a PNG, JPEG, WebP, "
                       "TIFF, BMP or PPM file") from error
  except Exception as error:  # Pillow's plugins raise errors of every type.
    raise errors.damaged(errors.first_line(error)) from error


def read_size(path: str) -> tuple[int, int]:
  """Height and width as stored, without decoding."""
  with errors.about(path), _opened(files.read(path)) as image:
    return image.height, image.width


def read(path: str, warn: bool = True) -> pictures.Picture:
  """Decodes to 8 bits, upright. What is dropped is logged if `warn` is set."""
  with errors.about(path):
    picture, losses = decode(files.read(path))
  for loss in losses if warn else ():
    errors.log.warning("%s: %s", path, loss)
  return picture


def decode(data: bytes) -> tuple[pictures.Picture, list[str]]:
  """Returns the picture, and a line for each thing that it leaves out."""
  with _opened(data) as image:
    losses = []
    if getattr(image, "n_frames", 1) > 1:
      losses.append("only the first frame is kept")
    if _is_deep(image):
      losses.append("the depth is reduced to 8 bits")
    has_colour_key = (image.format == "PNG" and image.mode != "P"
                      and "transparency" in image.info)
    image.load()
    plain, space = colour.normalize(_to_8_bits(image), image.info, losses)
    if has_colour_key:
      plain.putalpha(_colour_key_alpha(data))
    plain.info = {}
    if orientation := image.getexif().get(Image.ExifTags.Base.Orientation):
      plain.getexif()[Image.ExifTags.Base.Orientation] = orientation
      plain = ImageOps.exif_transpose(plain)
    return pictures.Picture(np.atleast_3d(np.asarray(plain)), space), losses


def _is_deep(image: Image.Image) -> bool:
  """Pillow opens 16-bit colour as "RGB": only its decoder's arguments tell."""
  if image.mode in _WIDE_MODES:
    return True
  if image.format == "TIFF":
    return np.max(getattr(image, "tag_v2", {}).get(258, 8)) > 8
  arguments = [tile[3] for tile in getattr(image, "tile", [])]
  if image.format == "PPM":
    return any(isinstance(a, tuple) and isinstance(a[-1], int) and a[-1] > 255
               for a in arguments)
  return any(";16B" in str(argument) for argument in arguments)


def _to_8_bits(image: Image.Image) -> Image.Image:
  if image.mode not in _WIDE_MODES:
    return image
  values = np.nan_to_num(np.asarray(image, np.float32), posinf=0, neginf=0)
  lowest, highest = min(values.min(), 0), values.max()
  if image.mode == "F":
    white = 1 if highest <= 1 else max(highest, 255)
  else:
    bits = np.max(getattr(image, "tag_v2", {}).get(258, 16))
    white = max(highest, 2 ** min(int(bits), 16) - 1)
  scaled = (values - lowest) * (255 / (white - lowest))
  return Image.fromarray(np.rint(scaled).astype(np.uint8))


def _colour_key_alpha(png: bytes) -> Image.Image:
  """Pillow misses a transparent colour at depths other than 8; libpng does not."""
  import tensorflow as tf
  return Image.fromarray(tf.io.decode_png(png, channels=4).numpy()[..., 3])


def encode_png(picture: pictures.Picture) -> bytes:
  chunks = PngImagePlugin.PngInfo()
  for name in ("gAMA", "cHRM"):
    if name in picture.colour:
      chunks.add(name.encode(), picture.colour[name])
  output = io.BytesIO()
  Image.fromarray(picture.to_array()).save(
      output, "PNG", pnginfo=chunks, icc_profile=picture.colour.get("iCCP"),
      compress_level=3)
  return output.getvalue()
