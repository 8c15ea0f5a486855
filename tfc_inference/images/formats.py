"""Writes the format that a file's name asks for, and finds out what that lost."""

import dataclasses
import io
import itertools
import os
from collections.abc import Iterator
from typing import Any

import numpy as np
from PIL import ExifTags, Image

from tfc_inference import errors
from tfc_inference.images import (
  colour,
  hdr,
  heif,
  image_files,
  jpeg,
  jpegxl,
  metadata,
  opening,
  pictures,
  png,
  shrinking,
  source,
  tiff,
)

# As near to lossless as each format comes.
_OPTIONS: dict[str, dict[str, Any]] = {
    "AVIF": {"quality": 100, "subsampling": "4:4:4"},
    "JPEG": {"quality": 100, "subsampling": 0},
    "PDF": {"quality": 100, "subsampling": 0},
    "WEBP": {"lossless": True, "exact": True},
}
# The formats that take a quality, each with the options that go with one.
_LOSSY_OPTIONS: dict[str, dict[str, Any]] = {"AVIF": {}, "JPEG": {"optimize": True}, "WEBP": {}}
_WITH_ALPHA = ("AVIF", "DDS", "GIF", "ICNS", "ICO", "IM", "JPEG2000", "QOI", "SGI", "TGA", "TIFF",
               "WEBP")
# These hold a profile, EXIF and XMP.
_WITH_METADATA = ("AVIF", "HEIC", "JPEG", "TIFF", "WEBP")
_WITHOUT_GRAY = ("QOI", "WEBP")
_UNREADABLE = ("EPS", "PALM", "PDF")
_MODE_BY_SUFFIX = {".pbm": "1", ".pgm": "L", ".ppm": "RGB", ".pfm": "F", ".msp": "1", ".xbm": "1"}
_BARE_JPEG2000 = (".j2c", ".j2k", ".jpc")
# The formats that Pillow does not write, each with the module that does.
_LIBRARY_BY_SUFFIX = {".jxl": ("JPEG XL", "imagecodecs"),
                      **dict.fromkeys((".heic", ".heif", ".hif"), ("HEIC", "pillow_heif"))}
_STUBS = ("BUFR", "GRIB", "HDF5", "WMF")  # Pillow lists writers for these, and has none.
# Image formats that `opening.SUFFIX` does not have.
_OTHER_SUFFIXES = (".ai", ".bpg", ".dcm", ".djvu", ".dpx", ".flif", ".hdp", ".hdr", ".jbig", ".jls",
                   ".jng", ".jph", ".jxs", ".ktx", ".ktx2", ".mng", ".ora", ".pict", ".raw", ".svg",
                   ".svgz", ".wbmp", ".wdp", ".wp2", ".xwd")


def _suffix(path: str) -> str:
  return os.path.splitext(path)[1].lower()


def named_by(path: str) -> str:
  """Pillow's name for the format, or "HEIC" or "JPEG XL". PNG, unless the suffix names another."""
  suffix = _suffix(path)
  if suffix in ("", ".png"):
    return "PNG"  # Spares importing all of Pillow's plugins.
  if suffix in _LIBRARY_BY_SUFFIX:
    with errors.about(path):
      source.library(*_LIBRARY_BY_SUFFIX[suffix])
    return _LIBRARY_BY_SUFFIX[suffix][0]
  is_image = opening.SUFFIX.fullmatch(suffix) or suffix in _OTHER_SUFFIXES
  name = Image.registered_extensions().get(suffix, suffix[1:].upper() if is_image else "PNG")
  if name not in Image.SAVE or name in _STUBS:
    raise errors.Error(f"{path}: {name} files cannot be written; give a name that ends in .png")
  return {"MPO": "JPEG", opening.OWN_FORMAT: "PNG"}.get(name, name)


def check_name(path: str, quality: int | None = None) -> None:
  """Raises an `Error` if `path` names an image format that cannot be written here, or not so."""
  if (name := named_by(path)) not in _LOSSY_OPTIONS and quality is not None:
    raise errors.Error(f"--output_quality is for JPEG, WebP and AVIF, and the output is {name}; "
                       "choose one of those, or leave the flag out")


def encode(picture: pictures.Picture, path: str, quality: int | None = None,
           max_side: int | None = None) -> tuple[bytes, list[str]]:
  """Returns the contents for `path`, and a line if they lose more than was asked for.

  Args:
    picture: What to write.
    path: Its suffix names the format.
    quality: From 1 to 100, on the format's own scale. None is as near to lossless as it comes.
    max_side: A picture with a longer side is scaled down to it.
  """
  name, suffix = named_by(path), _suffix(path)
  if max_side is not None:
    picture = shrinking.shrunk(picture, max_side)
  if name == "PNG":
    return png.encode(picture), []
  picture, lost = _fitted(picture, name, suffix)
  options = _OPTIONS.get(name, {}) if quality is None else {"quality": quality,
                                                            **_LOSSY_OPTIONS[name]}
  data = _encode(picture, name, suffix, options)
  if name in _UNREADABLE:
    return data, [f"{name} may not hold the picture exactly; PNG does"]
  if name == "TIFF" and picture.pixels.itemsize > 1:  # Reading its samples would need tifffile.
    xmp = metadata.TagDirectory(data).bytes_of(ExifTags.Base.XMLPacket)
    written = dataclasses.replace(picture, metadata=pictures.Metadata(
        metadata.of_tiff(data, []), xmp, picture.metadata.dpi))
  else:
    written = image_files.decode(data, keep_metadata=True, lossless=True)[0]
  lost += _lost(picture, written, is_lossy=quality is not None)
  return data, [f"{name} does not hold {', '.join(lost)}; PNG does"] if lost else []


def _fitted(picture: pictures.Picture, name: str,
            suffix: str) -> tuple[pictures.Picture, list[str]]:
  """The picture at a depth and in a colour space that the format holds, and what that loses."""
  lost = []
  is_plain_netpbm = picture.alpha is None and suffix in (
      ".pnm", ".pgm" if picture.is_gray else ".ppm")
  is_labelled = name == "HEIC" and picture.colour.get("cICP", b"")[3:] == b"\1"
  if hdr.is_hdr(picture.colour) and not is_labelled:
    return hdr.tone_mapped(picture), ["the HDR colour space (it is tone-mapped to 8-bit sRGB)"]
  if picture.pixels.itemsize > 1 and name != "TIFF" and name != "JPEG XL" and not is_plain_netpbm:
    picture, lost = picture.to_8_bits(), ["16 bits (they are rounded to 8)"]
  if is_labelled or not picture.colour:
    return picture, lost
  profile = colour.profile_for(picture.colour, picture.is_gray)
  # A profile is either for gray or for colour.
  becomes_rgb = picture.is_gray and (
      name in _WITHOUT_GRAY or (name == "AVIF" and picture.alpha is not None))
  if profile and name in _WITH_METADATA and not becomes_rgb:
    return dataclasses.replace(picture, colour={"iCCP": profile}), lost
  if not profile or picture.pixels.itemsize > 1:
    return dataclasses.replace(picture, colour={}), [*lost, "the colour space"]
  pixels = np.asarray(colour.in_srgb(Image.fromarray(picture.to_array()), profile))
  return (dataclasses.replace(picture, pixels=np.atleast_3d(pixels), colour={}),
          [*lost, "the colour space (it is converted to sRGB)"])


def _encode(picture: pictures.Picture, name: str, suffix: str, options: dict[str, Any]) -> bytes:
  failure = ""
  for described in _descriptions(picture.metadata, name):
    try:
      return _save(picture, name, suffix, options, described)
    except MemoryError:
      raise
    except Exception as error:  # Pillow's plugins raise errors of every type.
      failure = errors.first_line(error)
  raise errors.Error(f"{name} cannot hold this picture ({failure}); give a name that ends in .png")


def _save(picture: pictures.Picture, name: str, suffix: str, options: dict[str, Any],
          described: dict[str, Any]) -> bytes:
  """The file for a picture that `_fitted` gave, with the EXIF and XMP in `described`."""
  if name == "JPEG XL":
    return jpegxl.encode(picture)
  if name == "TIFF":
    described = _as_tiff_options(described)
  elif name == "JPEG":
    described = {"extra": jpeg.metadata_segments(**described)}
  if picture.pixels.itemsize > 1:
    if name == "TIFF":
      return tiff.encode_deep(picture, described.get("tiffinfo", {}))
    header = b"P%d %d %d 65535\n" % (5 if picture.is_gray else 6, *picture.size[::-1])
    return header + picture.pixels.astype(">u2").tobytes()
  given = {"icc_profile": picture.colour.get("iCCP"), "dpi": picture.metadata.dpi, **described}
  options = options | {key: value for key, value in given.items() if value}
  if name == "HEIC":
    return heif.encode_heic(picture, **options)
  output = io.BytesIO()
  _image_for(picture, name, suffix).save(output, name, **options, no_jp2=suffix in _BARE_JPEG2000)
  return output.getvalue()


def _descriptions(kept: pictures.Metadata, name: str) -> Iterator[dict[str, Any]]:
  """Options for all the metadata, and then for less, since a writer may refuse odd data."""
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


def _lost(picture: pictures.Picture, written: pictures.Picture, is_lossy: bool) -> Iterator[str]:
  """Names each part of `picture` that `written`, which was read back from its file, lacks."""
  orientation = metadata.orientation_of(picture.metadata)
  if written.pixels is not picture.pixels:
    picture = dataclasses.replace(picture, pixels=metadata.upright(picture.pixels, orientation))
  if picture.size != written.size:
    yield "the size"
  elif is_lossy:
    if written.alpha is None and picture.alpha is not None and picture.alpha.min() < 255:
      yield "the transparency"
  else:
    differences = [_differences(picture.pixels[rows], written.pixels[rows])
                   for rows in pictures.bands(picture.pixels)]
    yield from itertools.compress(("the transparency", "the exact colours"), np.any(differences, 0))
  if picture.colour and not written.colour:
    yield "the colour space"
  for field, text in (("exif", "the EXIF data"), ("xmp", "the XMP data"),
                      ("dpi", "the resolution")):
    if getattr(picture.metadata, field) and not getattr(written.metadata, field):
      yield text


def _differences(pixels: np.ndarray, written: np.ndarray) -> tuple[bool, bool]:
  """Whether two arrays of pixels differ in alpha, and in a colour that both show alike."""
  pair = pictures.Picture(pixels), pictures.Picture(written)
  one, other = (np.full(each.size, np.iinfo(pixels.dtype).max) if each.alpha is None else each.alpha
                for each in pair)
  comparable = (one == other) & (one > 0)
  return (not np.array_equal(one, other),
          bool(np.any(pair[0].rgb != pair[1].rgb, where=comparable[..., None])))
