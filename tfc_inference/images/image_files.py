"""Reads image files as a viewer shows them, and writes PNG."""

import dataclasses
import io
from collections.abc import Mapping
from typing import Any

import numpy as np
from PIL import ExifTags, Image

from tfc_inference import errors
from tfc_inference.images import (
  colour,
  depth,
  heif,
  jpeg,
  jpeg2000,
  jpegxl,
  metadata,
  minor_formats,
  opening,
  pictures,
  png,
  recognition,
  samples,
  source,
  tiff,
)
from tfc_inference.system import files

_BY_KIND = {
    "AVIF": heif.take_apart_avif, "BMP": minor_formats.take_apart_bmp, "camera raw": tiff.take_apart_raw,
    "GIF": minor_formats.take_apart_gif, "HEIC": heif.take_apart_heic, "JPEG": jpeg.take_apart,
    "JPEG 2000": jpeg2000.take_apart, "JPEG XL": jpegxl.take_apart, "Photoshop": minor_formats.take_apart_psd,
    "PNG": png.take_apart, "TIFF": tiff.take_apart}


def _take_apart(data: bytes) -> source.Source:
  return _BY_KIND.get(recognition.kind_of(data) or "", source.Source)(data)


def read_size(path: str) -> tuple[int, int]:
  """Height and width as stored, without decoding."""
  with errors.about(path):
    data = files.read(path)
    with opening.explained():
      file = _take_apart(data)
      if file.reader:
        pictures.check_size(*file.reader.size)
        return file.reader.size
      with opening.header(file.data) as image:
        left, top, right, bottom = file.crop or (0, 0, *image.size)
        return bottom - top, right - left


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
    file = _take_apart(data)
    if data.startswith(metadata.TIFF_SIGNATURES):
      file.info["exif"] = metadata.of_tiff(data, file.losses) if keep_metadata else b""
    if file.reader:
      picture, info = _from_reader(file.reader, file)
    else:
      with opening.header(file.data) as image:
        picture, info = _from_pillow(image, file)
    picture = _as_shown(picture, info, file, keep_metadata)
  return picture, list(dict.fromkeys(file.losses))


def _from_reader(reader: source.Reader,
                 file: source.Source) -> tuple[pictures.Picture, Mapping[Any, Any]]:
  pictures.check_size(*reader.size)
  read = reader.read()
  info = colour.with_exif(file.info, metadata.from_info(file.info, []).exif)
  return _from_samples(read, info, file.losses), info


def _from_pillow(image: Image.Image,
                 file: source.Source) -> tuple[pictures.Picture, Mapping[Any, Any]]:
  losses = file.losses
  minor_formats.judge(image, file)
  file.check_whole()
  if _has_more_frames(image):
    losses.append(source.MORE_FRAMES)
  if is_deep := depth.is_deep(image):
    losses.append(depth.REDUCED)
  if image.format == "TIFF":
    image.info.pop("dpi", None)  # Pillow makes one up.
    if file.turn is None:  # It applies XMP's orientation as it loads.
      file.turn, file.is_turned = image.getexif().get(ExifTags.Base.Orientation), True
  info: Mapping[Any, Any] = image.info | file.info
  info = colour.with_exif(info, metadata.from_info(info, []).exif)
  layout = depth.colour_layout(image)
  try:
    opening.load(image)
  except OSError as error:
    if not any(source.is_unchecked(loss) for loss in losses):
      raise
    raise errors.Error(f"this {image.format} file is damaged, or of a variant that cannot be read "
                       f"({errors.first_line(error)}); export the picture as PNG") from error
  if is_deep and samples.perceptual(info) and (deep := samples.of_pillow(image, file.data, layout)):
    picture = _from_samples(deep, info, losses)
  else:
    shallow = depth.reduce_colour(image, file.data, layout, info, losses) if layout else image
    picture = from_image(file.mend(shallow), info, losses)
  if key := info.get("colour_key"):
    stored = depth.colour_samples(image, file.data, layout) if layout else (
        np.asarray(image.convert("L") if image.mode == "1" else image))
    alpha = np.any(np.atleast_3d(stored) != key, -1) * np.uint8(255)
    picture = dataclasses.replace(picture, pixels=np.dstack([picture.pixels, alpha]))
  return picture, info


def _from_samples(read: source.Samples, info: Mapping[Any, Any],
                  losses: list[str]) -> pictures.Picture:
  image, alpha, info = samples.reduce(read, info, losses)
  picture = from_image(image, info, losses)
  if alpha is None:
    return picture
  return dataclasses.replace(picture, pixels=np.dstack([picture.pixels, alpha]))


def _as_shown(picture: pictures.Picture, info: Mapping[Any, Any], file: source.Source,
              keep_metadata: bool) -> pictures.Picture:
  """Cropped and upright, with the metadata that fits that."""
  found, pixels = metadata.from_info(info, file.losses), picture.pixels
  metadata.check_pixel_shape(info, found, keep_metadata, file.losses)
  if keep_metadata and info.get("is_raw") and not found.exif:
    file.losses.append("the camera's metadata is left out")
  if file.crop:
    left, top, right, bottom = file.crop
    pixels = pixels[top:bottom, left:right]
  turn = file.turn if file.turn and file.turn in range(1, 9) else metadata.orientation(found)
  if turn == 1 and metadata.orientation(found) != 1:
    file.losses.append("the orientation in the metadata is not applied, since the format has "
                       "its own")
  kept = metadata.reset(found, turn) if keep_metadata else pictures.Metadata()
  return pictures.Picture(metadata.upright(pixels, 1 if file.is_turned else turn), picture.colour,
                          picture.palette, kept, turn)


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
  # The next level takes half as long again, for a few percent of the bytes.
  Image.fromarray(picture.to_array()).save(
      output, "PNG", icc_profile=picture.colour.get("iCCP"), exif=picture.metadata.exif,
      dpi=picture.metadata.dpi, compress_level=2)
  return png.with_chunks(output.getvalue(), extra)
