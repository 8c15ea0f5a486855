"""Reads image files as a viewer shows them, and writes PNG."""

import io
from collections.abc import Mapping
from typing import Any

import numpy as np
from PIL import ExifTags, Image

from tfc_inference import errors
from tfc_inference.imaging import colour, depth, metadata, opening, pictures, png, source
from tfc_inference.system import files


def read_size(path: str) -> tuple[int, int]:
  """Height and width as stored, without decoding."""
  with errors.about(path):
    data = files.read(path)
    with opening.explained(), opening.header(opening.take_apart(data).data) as image:
      return image.height, image.width


def read(path: str, warn: bool = True, keep_metadata: bool = False) -> pictures.Picture:
  """Decodes to 8 bits, upright. What is dropped is logged if `warn` is set."""
  return from_file(files.read(path), path, warn, keep_metadata)


def from_file(data: bytes, path: str, warn: bool = True,
              keep_metadata: bool = False) -> pictures.Picture:
  """`read`, for a caller that has the file's contents."""
  with errors.about(path):
    picture, losses = decode(data, keep_metadata)
  for loss in losses if warn else ():
    errors.log.warning("%s: %s", path, loss)
  return picture


def decode(data: bytes, keep_metadata: bool = False) -> tuple[pictures.Picture, list[str]]:
  """Returns the picture, and a line for each thing that it leaves out."""
  with opening.explained():
    file = opening.take_apart(data)
    with opening.header(file.data) as image:
      file.check_whole()
      picture = _decode(image, file, keep_metadata)
  return picture, list(dict.fromkeys(file.losses))


def _decode(image: Image.Image, file: source.Source, keep_metadata: bool) -> pictures.Picture:
  losses, info = file.losses, image.info | file.info
  if _has_more_frames(image):
    losses.append(source.MORE_FRAMES)
  if depth.is_deep(image):
    losses.append(depth.REDUCED)
  layout, applied = depth.colour_layout(image), None
  if image.format == "TIFF":  # Pillow turns these as it loads them.
    applied = image.getexif().get(ExifTags.Base.Orientation, 1)
    info["exif"] = metadata.of_tiff(image, losses) if keep_metadata else b""
    if ExifTags.Base.XResolution not in getattr(image, "tag_v2", {}):
      info.pop("dpi", None)
  found = metadata.from_info(info, losses)
  opening.load(image)
  shallow = depth.reduce_colour(image, file.data, layout, info, losses) if layout else image
  picture = from_image(shallow, info, losses)
  pixels = picture.pixels
  if key := info.get("colour_key"):
    samples = depth.colour_samples(image, file.data, layout) if layout else (
        np.asarray(image.convert("L") if image.mode == "1" else image))
    pixels = np.dstack([pixels, np.any(np.atleast_3d(samples) != key, -1) * np.uint8(255)])
  turn = metadata.orientation(found) if applied is None else 1
  kept = metadata.reset(found, applied or turn) if keep_metadata else pictures.Metadata()
  return pictures.Picture(metadata.upright(pixels, turn), picture.colour, picture.palette, kept,
                          applied or turn)


def _has_more_frames(image: Image.Image) -> bool:
  try:
    return getattr(image, "is_animated", False)
  except Exception:  # A later frame is damaged, and loading tells whether the first is.
    return True


def from_image(image: Image.Image, info: Mapping[Any, Any], losses: list[str]) -> pictures.Picture:
  """The pixels and the colour space of a loaded Pillow image, as it is turned."""
  shallow = depth.reduce_gray(image, info, losses) if image.mode in depth.WIDE_MODES else image
  plain, space = colour.normalize(shallow, info, losses)
  return pictures.Picture(np.atleast_3d(np.asarray(plain)), space, colour.palette(image))


def encode_png(picture: pictures.Picture) -> bytes:
  extra = {name: picture.colour[name] for name in pictures.COLOUR_CHUNK_SIZES
           if name in picture.colour}
  if picture.metadata.xmp:
    extra["iTXt"] = png.XMP_KEYWORD + bytes(5) + picture.metadata.xmp
  output = io.BytesIO()
  Image.fromarray(picture.to_array()).save(
      output, "PNG", icc_profile=picture.colour.get("iCCP"), exif=picture.metadata.exif,
      dpi=picture.metadata.dpi, compress_level=3)
  return png.with_chunks(output.getvalue(), extra)
