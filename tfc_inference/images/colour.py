"""Brings any colour mode to gray or RGB, and keeps its colour space."""

import contextlib
import io
import struct
from collections.abc import Mapping
from typing import Any

import numpy as np
from PIL import ExifTags, Image, ImageCms

from tfc_inference.images import pictures, profiles, tiff

_SRGB_CODE_POINTS = bytes([1, 13, 0, 1])
_SRGB_GAMMA = (.45455,)
_SRGB_PRIMARIES = profiles.SRGB
_Tag = ExifTags.Base
_EXIF_SRGB, _EXIF_ADOBE = 1, 2


def normalize(image: Image.Image, info: Mapping[Any, Any],
              losses: list[str]) -> tuple[Image.Image, dict[str, bytes]]:
  """Returns an L, LA, RGB or RGBA image and a `Picture.colour` for it.

  Args:
    image: An image with 8 bits a channel at most.
    info: Pillow's `info` of the file.
    losses: Gets a line if the colour space cannot be kept.
  """
  mode = "L" if image.mode in ("1", "L", "LA", "La") else "RGB"
  alpha = "A" if image.has_transparency_data else ""
  if image.mode == "La":
    image = image.convert("LA")
  # Where a file has cICP, it overrules the rest, which is for viewers that do not know it.
  chunks, profile = info.get("colour_chunks", {}), info.get("icc_profile")
  if chunks.get("cICP") == _SRGB_CODE_POINTS:
    return image.convert(mode + alpha), {}
  if "cICP" not in chunks:
    chunks = {}
  if not profile and mode == "RGB" and image.mode not in ("CMYK", "LAB"):
    profile = info.get("implied_profile")
  if profile and not (chunks and len(profile) > pictures.MAX_PROFILE_BYTES):
    try:
      plain, space = _with_profile(image, mode, alpha, profile)
      return plain, space | chunks
    except (OSError, TypeError, ImageCms.PyCMSError):
      losses.append("the colour profile is unusable and is dropped")
  return image.convert(mode + alpha), _png_chunks(info) | chunks


def profile_from_tags(tags: tiff.Directory) -> bytes | None:
  """Cameras embed no profile for Adobe RGB, but name it in EXIF, or give its primaries."""
  space, rule, gamma = None, b"", None
  with contextlib.suppress(struct.error):
    if details := tags.child(ExifTags.IFD.Exif):
      space, gamma = details.get(_Tag.ColorSpace), details.get(_Tag.Gamma)
      if rules := details.child(ExifTags.IFD.Interop):
        rule = rules.bytes_of(ExifTags.Interop.InteropIndex)
  if space == _EXIF_SRGB:
    return None
  if space == _EXIF_ADOBE or rule.startswith(b"R03"):
    return profiles.from_primaries(profiles.ADOBE_RGB, profiles.ADOBE_GAMMA)
  primaries = [*(tags.values(_Tag.WhitePoint) or _SRGB_PRIMARIES[:2]),
               *tags.values(_Tag.PrimaryChromaticities)]
  if len(primaries) != len(_SRGB_PRIMARIES) or np.allclose(primaries, _SRGB_PRIMARIES, atol=2e-3):
    return None
  return profiles.from_primaries(primaries, gamma or 2.2)  # TIFF's default.


def with_exif(info: Mapping[Any, Any], exif: bytes) -> Mapping[Any, Any]:
  """`info`, with the colour space that EXIF declares if nothing else declares one."""
  if not exif or info.get("icc_profile") or info.keys() & {"srgb", "gamma", "colour_chunks"}:
    return info
  return {"implied_profile": profile_from_tags(tiff.Directory(exif)), **info}


def palette(image: Image.Image) -> np.ndarray | None:
  """`Picture.palette` for a loaded image."""
  if image.mode not in ("P", "PA"):
    return None
  colours = np.array(image.getpalette("RGBA") or [], np.uint8).reshape(-1, 4)
  transparency = image.info.get("transparency")
  if isinstance(transparency, bytes):
    colours[:len(transparency), 3] = list(transparency[:len(colours)])
  elif isinstance(transparency, int):
    colours[transparency:transparency + 1, 3] = 0
  return colours if len(colours) else None


def _with_profile(image: Image.Image, mode: str, alpha: str,
                  profile: bytes) -> tuple[Image.Image, dict[str, bytes]]:
  source = ImageCms.ImageCmsProfile(io.BytesIO(profile))
  srgb = ImageCms.createProfile("sRGB")
  if image.mode in ("CMYK", "LAB"):
    return ImageCms.buildTransform(source, srgb, image.mode, "RGB").apply(image), {}
  to_srgb = ImageCms.buildTransform(source, srgb, mode, "RGB")
  plain = image.convert(mode + alpha)
  if _changes_nothing(to_srgb, mode):
    return plain, {}
  if len(profile) <= pictures.MAX_PROFILE_BYTES:
    return plain, {"iCCP": profile}
  converted = to_srgb.apply(plain.convert(mode)).convert(mode)
  if alpha:
    converted.putalpha(plain.getchannel("A"))
  return converted, {}


def _changes_nothing(transform: ImageCms.ImageCmsTransform, mode: str) -> bool:
  """An sRGB profile says nothing, and can be as large as the coded picture."""
  cube = np.mgrid[0:256:17, 0:256:17, 0:256:17].T.reshape(64, 64, 3)
  probe = Image.fromarray(cube.astype(np.uint8)).convert(mode)
  before = np.asarray(probe.convert("RGB"), int)
  return np.abs(np.asarray(transform.apply(probe)) - before).max() <= 1


def _png_chunks(info: Mapping[Any, Any]) -> dict[str, bytes]:
  gamma = (info["gamma"],) if "gamma" in info else ()
  primaries = tuple(info.get("chromaticity", ()))
  if len(primaries) != len(_SRGB_PRIMARIES):
    primaries = ()
  is_srgb = np.allclose((gamma or _SRGB_GAMMA) + (primaries or _SRGB_PRIMARIES),
                        _SRGB_GAMMA + _SRGB_PRIMARIES, atol=1e-3)
  if is_srgb or "srgb" in info:
    return {}
  return {name: struct.pack(f">{len(values)}I", *(round(v * 1e5) for v in values))
          for name, values in (("gAMA", gamma), ("cHRM", primaries)) if values}
