"""Reads image files as a viewer shows them.

Every file takes one path. The module of its format parses it into a `Source`, and Pillow or that
module decodes the pixels. `from_image` brings them to gray or RGB with a colour space, and the
result is cropped and oriented.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from PIL import ExifTags, Image

from tfc_inference import errors
from tfc_inference.images import (
  colour,
  heif,
  jpeg,
  jpeg2000,
  jpegxl,
  metadata,
  minor_formats,
  opening,
  pictures,
  png,
  source,
  tiff,
)
from tfc_inference.system import files

_PARSERS = {
    "AVIF": heif.take_apart_avif, "BMP": minor_formats.take_apart_bmp,
    "camera raw": tiff.take_apart_raw, "GIF": minor_formats.take_apart_gif,
    "HEIC": heif.take_apart_heic, "JPEG": jpeg.take_apart, "JPEG 2000": jpeg2000.take_apart,
    "JPEG XL": jpegxl.take_apart, "Photoshop": minor_formats.take_apart_psd, "PNG": png.take_apart,
    "TIFF": tiff.take_apart}
_Tag = ExifTags.Base
# 16-bit samples that stay below this many bits are probably a sensor's, unscaled.
_SUSPECT_BITS = 14
# Floats that are mostly above this cannot have 1 for white.
_SUSPECT_FLOAT = 8
# Deep data that fills fewer of the 256 levels than these is a measurement, and no photo. In
# colour that is an unscaled 12-bit sensor. Gray is more often data, above all if it has no shadows.
_FEWEST_COLOUR_LEVELS, _FEWEST_GRAY_LEVELS, _FEWEST_LEVELS_WITHOUT_SHADOWS = 18, 40, 64
_SHADOW_LEVELS = 32

encode_png = png.encode


def read_size(path: str) -> tuple[int, int]:
  """The height and width of an image file as stored, without decoding its pixels."""
  with errors.about(path):
    data = files.read(path)
    with opening.explained():
      file = _take_apart(data)
      if file.read:
        return file.size
      with opening.header(file.data) as image:
        left, top, right, bottom = file.crop or (0, 0, *image.size)
        return bottom - top, right - left


def read(path: str, warn: bool = True, keep_metadata: bool = False, lossless: bool = False,
         allow_loss: bool = True) -> pictures.Picture:
  """`decode` for the file at `path`. What is left out is logged if `warn` is set."""
  return from_file(files.read(path), path, warn, keep_metadata, lossless, allow_loss)


def from_file(data: bytes, path: str, warn: bool = True, keep_metadata: bool = False,
              lossless: bool = False, allow_loss: bool = True) -> pictures.Picture:
  """`read`, for a caller that has the file's contents."""
  with errors.about(path):
    picture, losses = decode(data, keep_metadata, lossless, allow_loss)
  for loss in losses if warn else ():
    errors.log.warning("%s: %s", path, loss)
  return picture


def decode(data: bytes, keep_metadata: bool = False, lossless: bool = False,
           allow_loss: bool = True) -> tuple[pictures.Picture, list[str]]:
  """Returns the upright picture in a file, and a warning for each thing that it leaves out.

  Args:
    data: The file's contents.
    keep_metadata: Whether the picture gets the file's EXIF, XMP and resolution.
    lossless: Whether samples of 9 to 16 bits come as uint16. All others come as uint8.
    allow_loss: If false, a severe loss such as that of further frames raises an `Error`. With
      `lossless`, so does any change to the samples, and the loss of an attachment.
  """
  with opening.explained():
    file = _take_apart(data)
    stored = file.read() if file.read else _read_with_pillow(file, lossless)
    notices: list[str] = []
    if data.startswith(metadata.TIFF_SIGNATURES):
      file.info["exif"] = metadata.of_tiff(data, notices) if keep_metadata else b""
    picture = from_image(stored, file.info, file.losses, lossless)
    losses = accepted(file.losses, lossless, allow_loss)
    picture = as_shown(picture, file, keep_metadata, notices)
  return picture, list(dict.fromkeys(losses + notices))


def accepted(losses: list[str], lossless: bool, allow_loss: bool,
             remedy: str = "--allow_loss") -> list[str]:
  """The warnings to give for `losses`. Raises an `Error` for those that `decode` refuses."""
  losses = [loss for loss in dict.fromkeys(losses)
            if lossless or loss not in (source.CONVERTED, source.UNBLENDED)]
  refused = [loss for loss in losses if isinstance(loss, source.Severe)
             or (lossless and not isinstance(loss, source.Notice))]
  if refused and not allow_loss:
    raise errors.Error(f"{'this cannot be kept exactly' if lossless else 'too much would be lost'} "
                       f"({'; '.join(refused)}); add {remedy} to accept that")
  return list(map(str, losses))


def _take_apart(data: bytes) -> source.Source:
  file = _PARSERS.get(opening.kind_of(data) or "", source.Source)(data)
  if file.read:
    pictures.check_size(*file.size)
  return file


def _read_with_pillow(file: source.Source, lossless: bool) -> Image.Image | source.Samples:
  """Returns the pixels of `file`, and adds to its `info` what Pillow finds."""
  with opening.header(file.data) as image:
    minor_formats.judge(image, file)
    file.check_whole()
    if _has_more_frames(image):
      file.losses.append(source.MORE_FRAMES)
    if image.format == "TIFF":
      image.info.pop("dpi", None)  # Pillow makes one up.
      if file.orientation is None:  # It applies XMP's orientation as it loads.
        file.orientation, file.is_upright = image.getexif().get(_Tag.Orientation), True
    file.info = {**image.info, **file.info}  # type: ignore[dict-item]
    if lossless and file.read_deep:
      file.losses.remove(source.REDUCED)
      return file.read_deep()
    try:
      opening.load(image)
    except OSError as error:
      if not any(loss.endswith(source.UNCHECKED) for loss in file.losses):
        raise
      raise errors.Error(f"this {image.format} file is damaged, or of a variant that cannot be "
                         f"read ({errors.first_line(error)}); export the picture as PNG") from error
    return file.mend(image)


def as_shown(picture: pictures.Picture, file: source.Source, keep_metadata: bool,
             losses: list[str]) -> pictures.Picture:
  """The picture cropped and upright, with the metadata that fits that. Warns in `losses`."""
  found, pixels = metadata.from_info(file.info, losses), picture.pixels
  found = metadata.with_pixel_shape(file.info, found, keep_metadata, losses)
  if keep_metadata and file.info.get("is_raw") and not found.exif:
    losses.append("the camera's metadata is left out")
  if keep_metadata and "lost_metadata" in file.info:
    losses.append(f"{file.info['lost_metadata']} is left out")
  if file.crop:
    left, top, right, bottom = file.crop
    pixels = pixels[top:bottom, left:right]
  orientation = file.orientation if file.orientation and file.orientation in range(
      1, 9) else metadata.orientation_of(found)
  if orientation == 1 and metadata.orientation_of(found) != 1:
    losses.append("the orientation in the metadata is not applied, since the format has its own")
  kept = metadata.reset(found, orientation) if keep_metadata else pictures.Metadata()
  return pictures.Picture(metadata.upright(pixels, 1 if file.is_upright else orientation),
                          picture.colour, picture.palette, kept, orientation)


def _has_more_frames(image: Image.Image) -> bool:
  try:
    return getattr(image, "is_animated", False)
  except Exception:  # A later frame is damaged, and loading tells whether the first is.
    return True


def from_image(image: Image.Image | source.Samples, info: Mapping[Any, Any], losses: list[str],
               lossless: bool = False) -> pictures.Picture:
  """Returns decoded pixels of any mode and depth as a picture, in the same orientation.

  Args:
    image: A Pillow image, or samples.
    info: What the file says of them, as in `Source.info`.
    losses: Gets a warning for each thing that is left out.
    lossless: Whether 16 bits stay, where they need no conversion.
  """
  info = colour.with_exif(info, metadata.from_info(info, []).exif)
  if isinstance(image, Image.Image) and image.mode[0] in "IF":
    image, info = _wide_samples(image, info)
  alpha = []
  if isinstance(image, source.Samples):
    if lossless and source.REDUCED not in losses and (exact := _in_16_bits(image, info, losses)):
      return exact
    values, info = _to_8_bits(image, info, losses)
    bands, count = np.moveaxis(values, 2, 0), len(image.mode)
    alpha = list(bands[count:])
    image = Image.merge(image.mode, [Image.fromarray(band.copy()) for band in bands[:count]])
  plain, space = colour.normalize(image, info, losses)
  pixels = np.dstack([np.asarray(plain), *alpha]) if alpha else np.atleast_3d(np.asarray(plain))
  return pictures.Picture(pixels, space, colour.palette(image))


def _wide_samples(image: Image.Image,
                  info: Mapping[Any, Any]) -> tuple[source.Samples, Mapping[Any, Any]]:
  """The samples and `info` of a gray Pillow image of over 8 bits, with any TIFF tags applied."""
  values, tags = np.atleast_3d(np.asarray(image)), getattr(image, "tag_v2", {})
  bits, most = (int(np.max(tags.get(tag, 0))) for tag in (_Tag.BitsPerSample, _Tag.MaxSampleValue))
  if image.format == "PPM" and image.mode == "I":
    values = values.astype(np.uint16)
  elif image.mode == "I" and bits == 32 and np.max(tags.get(_Tag.SampleFormat, 1)) == 1:
    values = values.view(np.uint32)  # Pillow takes them for signed.
  if image.mode.startswith("I;16") and isinstance(key := info.get("transparency"), int):
    values = np.dstack([values, (values != key) * np.uint16(0xffff)])
  return source.Samples(values, "L"), {
      "significant_bits": most.bit_length() or bits,
      "white_is_zero": tags.get(_Tag.PhotometricInterpretation) == 0, **info}


def _in_16_bits(samples: source.Samples, info: Mapping[Any, Any],
                losses: list[str]) -> pictures.Picture | None:
  """The uint16 picture that has exactly these samples, if there is one."""
  count, values = len(samples.mode), samples.values
  if (values.dtype.str[1:] != "u2" or samples.mode not in ("L", "RGB") or samples.matte is not None
      or len(info.get("icc_profile") or b"") > pictures.MAX_PROFILE_BYTES):
    return None
  values = values[..., :count + 1].astype(np.uint16)
  if info.get("white_is_zero"):
    values[..., :count] ^= 0xffff
  return pictures.Picture(values,
                          colour.normalize(Image.new(samples.mode, (1, 1)), info, losses)[1])


def _to_8_bits(samples: source.Samples, info: Mapping[Any, Any],
               losses: list[str]) -> tuple[np.ndarray, Mapping[Any, Any]]:
  """Returns uint8 `[height, width, channels]` without the matte, and the `info` that fits it."""
  count = len(samples.mode)
  values, table = samples.values[..., :count + 1], None
  if values.dtype == np.uint8 and samples.matte is None and not info.get("white_is_zero"):
    return values, info
  if samples.matte is not None and values.shape[2] > count:
    losses.append(source.UNBLENDED)
  if values.itemsize > 1:
    losses.append(source.REDUCED)
    if samples.mode in ("L", "RGB") and (encoding := colour.gamma_encoding(info)):
      table, info = encoding
  may_be_dark = info.get("may_be_dark") or table is not None or samples.mode == "CMYK"
  black, white = _black_and_white(values[..., :count], info.get("significant_bits", 0),
                                  may_be_dark, losses)
  opaque = white
  if values.dtype.kind == "f":
    opaque = white if np.any(values[..., count:] > 2) else 1
  elif values[..., count:].max(initial=0) > white:
    opaque = np.iinfo(values.dtype).max  # Alpha may have the colours' few bits, or all.
  result = np.empty(values.shape, np.uint8)
  for rows in pictures.bands(values):
    with np.errstate(over="ignore"):
      block = np.nan_to_num(values[rows].astype(np.float32))
    colours = (block[..., :count].clip(black, white) - black) / np.float32(white - black)
    alpha = (block[..., count:] / np.float32(opaque)).clip(0, 1)
    if alpha.size and samples.matte is not None:
      matte = np.asarray(samples.matte, np.float32)
      colours = np.where(alpha > 0, matte + (colours - matte) / np.maximum(alpha, 1e-6), matte)
    colours = (1 - colours if info.get("white_is_zero") else colours).clip(0, 1)
    if table is not None:
      colours = table[np.rint(colours * (len(table) - 1)).astype(np.uint16)]
    result[rows] = np.rint(np.dstack([colours, alpha]) * 255)
  if values.itemsize > 1 and _is_too_narrow(values[..., :count], result[..., :count]):
    losses.append(source.Severe("the range of the samples is so narrow that 8 bits lose most of "
                                "it, while --lossless keeps up to 16"))
  return result, info


def _is_too_narrow(deep: np.ndarray, reduced: np.ndarray) -> bool:
  """Whether `reduced`, the uint8 form of `[height, width, colours]`, merges it into few levels."""
  step = int((deep.size / 2 ** 20) ** .5) + 1
  deep, counts = deep[::step, ::step], np.bincount(reduced[::step, ::step].ravel(), minlength=256)
  # Hot pixels do not count, nor do black and white, which mark a depth map's holes.
  levels = 1 + np.flatnonzero(counts[1:-1] > deep.size // 10_000)
  fewest = (_FEWEST_COLOUR_LEVELS if deep.shape[2] > 1 else _FEWEST_GRAY_LEVELS
            if np.any(levels < _SHADOW_LEVELS) else _FEWEST_LEVELS_WITHOUT_SHADOWS)
  return len(levels) < fewest and len(np.unique(deep)) >= 2 * np.count_nonzero(counts)


def _black_and_white(values: np.ndarray, declared_bits: int, may_be_dark: bool,
                     losses: list[str]) -> tuple[float, float]:
  """The sample values that stand for black and for white. A guess gets a warning in `losses`."""
  if values.dtype.kind == "f":
    return 0, _float_white(values, losses)
  lowest, highest, most = min(int(values.min()), 0), int(values.max()), np.iinfo(values.dtype).max
  if values.itemsize == 1:
    if lowest < 0:
      losses.append("-128 is taken for black and 127 for white")
    return (-128, 127) if lowest < 0 else (0, 255)
  if lowest == 0 and highest > most >> 8 > 2 ** 16:
    return 0, most
  white = max(highest, 2 ** 16 - 1)
  # By the standards such samples are stretched to the full range, but cameras leave that out.
  if 0 < declared_bits < 16 and highest < 2 ** declared_bits:
    losses.append(f"the samples are scaled from the {declared_bits} bits that the file declares")
    white = 2 ** declared_bits - 1
  elif 0 < highest < 2 ** _SUSPECT_BITS and not may_be_dark:
    losses.append(
        f"the samples use only {highest.bit_length()} of their 16 bits and the file does not "
        "declare that, so the picture is dark and loses most of its levels; scale them to 65535")
  if lowest < 0 or white >= 2 ** 16:
    losses.append(f"{lowest} is taken for black and {white} for white")
  return lowest, white


def _float_white(values: np.ndarray, losses: list[str]) -> float:
  white, lit = 1., values[(values > 0) & np.isfinite(values)]
  if lit.size and np.median(lit) > _SUSPECT_FLOAT:
    white = 255. if np.percentile(lit, 99) < 256 else float(lit.max())
    losses.append(f"the values are far above 1, so {white:g} is taken for white")
  if not np.all((values >= 0) & (values <= white)):
    is_much = np.mean((values < -.05 * white) | (values > 1.05 * white)) > .01
    losses.append((source.Severe if is_much else str)(f"values outside 0 to {white:g} are clipped"))
  return white
