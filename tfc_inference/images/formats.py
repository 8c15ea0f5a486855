"""Writes the format that a file's name asks for, and finds out what that lost."""

import dataclasses
import io
import os
from collections.abc import Iterator
from typing import Any

import numpy as np
from PIL import ExifTags, Image

from tfc_inference import errors
from tfc_inference.images import image_files, metadata, opening, pictures

# As near to lossless as each format comes.
_OPTIONS: dict[str, dict[str, Any]] = {
    "AVIF": {"quality": 100, "subsampling": "4:4:4"},
    "JPEG": {"quality": 100, "subsampling": 0},
    "PDF": {"quality": 100, "subsampling": 0},
    "WEBP": {"lossless": True, "exact": True},
}
_WITH_ALPHA = ("AVIF", "DDS", "GIF", "ICNS", "ICO", "IM", "JPEG2000", "QOI", "SGI", "TGA", "TIFF",
               "WEBP")
_WITH_METADATA = ("AVIF", "JPEG", "TIFF", "WEBP")
_WITHOUT_GRAY = ("QOI", "WEBP")
_UNREADABLE = ("EPS", "PALM", "PDF")
_MODE_BY_SUFFIX = {".pbm": "1", ".pgm": "L", ".ppm": "RGB", ".pfm": "F", ".msp": "1", ".xbm": "1"}
_BARE_JPEG2000 = (".j2c", ".j2k", ".jpc")


def _suffix(path: str) -> str:
  return os.path.splitext(path)[1].lower()


def named_by(path: str) -> str:
  """Pillow's name for the format. PNG, unless the suffix is that of another."""
  if _suffix(path) in ("", ".png"):
    return "PNG"  # Spares importing all of Pillow's plugins.
  name = Image.registered_extensions().get(_suffix(path), "PNG")
  if name not in Image.SAVE:
    raise errors.Error(f"{path}: Pillow does not write {name} files; give a name that ends in "
                       ".png")
  return {"MPO": "JPEG", opening.OWN_FORMAT: "PNG"}.get(name, name)


def encode(picture: pictures.Picture, path: str) -> tuple[bytes, list[str]]:
  """Returns the contents for `path`, and a line if they do not hold all of the picture."""
  name = named_by(path)
  if name == "PNG":
    return image_files.encode_png(picture), []
  data = _encode(picture, name, _suffix(path))
  if name in _UNREADABLE:
    return data, [f"{name} may not hold the picture exactly; PNG does"]
  lost = list(_lost(picture, image_files.decode(data, keep_metadata=True)[0]))
  return data, [f"{name} does not hold {', '.join(lost)}; PNG does"] if lost else []


def _encode(picture: pictures.Picture, name: str, suffix: str) -> bytes:
  image, failure = _image_for(picture, name, suffix), ""
  options = _OPTIONS.get(name, {}) | {"no_jp2": suffix in _BARE_JPEG2000}
  # A profile is either for gray or for colour.
  if "iCCP" in picture.colour and image.mode.startswith("L") == picture.is_gray:
    options["icc_profile"] = picture.colour["iCCP"]
  if picture.metadata.dpi:
    options["dpi"] = picture.metadata.dpi
  for described in _descriptions(picture.metadata, name):
    output = io.BytesIO()
    try:
      image.save(output, name, **options,
                 **(_as_tiff_options(described) if name == "TIFF" else described))
      return output.getvalue()
    except MemoryError:
      raise
    except Exception as error:  # Pillow's plugins raise errors of every type.
      failure = errors.first_line(error)
  raise errors.Error(f"{name} cannot hold this picture ({failure}); give a name that ends in .png")


def _descriptions(kept: pictures.Metadata, name: str) -> Iterator[dict[str, Any]]:
  """Options for all the metadata, and then for less: a JPEG segment ends at 64 KiB."""
  exif = {"exif": metadata.EXIF_LABEL + kept.exif} if kept.exif else {}
  xmp = {"xmp": kept.xmp} if kept.xmp else {}
  if name in _WITH_METADATA and (exif or xmp):
    yield from (exif | xmp, exif, xmp)
  yield {}


def _as_tiff_options(described: dict[str, Any]) -> dict[str, Any]:
  # Only an uncompressed file gets EXIF's nested tables from Pillow.
  if not described:
    return {"compression": "tiff_adobe_deflate"}
  own = Image.Exif()
  own.load(described.get("exif", b""))
  tags = metadata.descriptive_tags(own)
  if "xmp" in described:
    tags[ExifTags.Base.XMLPacket] = described["xmp"]
  return {"tiffinfo": dict(tags)}


def _image_for(picture: pictures.Picture, name: str, suffix: str) -> Image.Image:
  image = Image.fromarray(picture.to_array())
  if picture.alpha is not None and name not in _WITH_ALPHA:
    # The colours under transparent pixels were never meant to be seen.
    page = Image.new(image.mode[:-1], image.size, "white")
    page.paste(image, mask=image.getchannel("A"))
    image = page
  if image.mode == "LA" and name not in ("JPEG2000", "TGA", "TIFF"):
    return image.convert("RGBA")
  if image.mode == "L" and name in _WITHOUT_GRAY:
    return image.convert("RGB")
  image = image.convert(_MODE_BY_SUFFIX.get(suffix, image.mode))
  return image.point(lambda value: value / 255) if image.mode == "F" else image


def _lost(picture: pictures.Picture, written: pictures.Picture) -> Iterator[str]:
  """Names each part of `picture` that `written`, which was read back from its file, lacks."""
  orientation = metadata.orientation_of(picture.metadata)
  picture = dataclasses.replace(picture, pixels=metadata.upright(picture.pixels, orientation))
  alphas = [np.full(each.size, 255, np.uint8) if each.alpha is None else each.alpha
            for each in (picture, written)]
  if picture.size != written.size:
    yield "the size"
  else:
    if not np.array_equal(alphas[0], alphas[1]):
      yield "the transparency"
    comparable = (alphas[0] == alphas[1]) & (alphas[0] > 0)
    if np.any(picture.rgb != written.rgb, where=comparable[..., None]):
      yield "the exact colours"
  # Beside a profile, code points with sRGB's curve say the same again.
  is_twice = "iCCP" in picture.colour and picture.colour.get("cICP", b"")[1:2] == b"\x0d"
  if written.colour not in (picture.colour, is_twice and {"iCCP": picture.colour["iCCP"]}):
    yield "the colour space"
  for field, text in (("exif", "the EXIF data"), ("xmp", "the XMP data"),
                      ("dpi", "the resolution")):
    if getattr(picture.metadata, field) and not getattr(written.metadata, field):
      yield text
