"""Colour spaces: keeps a file's own, converts CMYK and Lab, and reads and writes ICC profiles."""

import contextlib
import io
import struct
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from PIL import ExifTags, Image, ImageCms

from tfc_inference.images import metadata, pictures, source

# The x and y of white, red, green and blue, as in PNG's cHRM.
SRGB_PRIMARIES = (.3127, .329, .64, .33, .3, .6, .15, .06)
ADOBE_PRIMARIES = (.3127, .329, .64, .33, .21, .71, .15, .06)
ADOBE_GAMMA = 563 / 256
# By their number in ITU-T H.273.
PRIMARIES_BY_CODE_POINT = {9: (.3127, .329, .708, .292, .17, .797, .131, .046),
                           11: (.314, .351, .68, .32, .265, .69, .15, .06),
                           12: (.3127, .329, .68, .32, .265, .69, .15, .06)}
_D50 = np.array([.9642, 1., .8249])
_BRADFORD = np.array([[.8951, .2664, -.1614], [-.7502, 1.7135, .0367], [.0389, -.0685, 1.0296]])
_SRGB_CURVE = (2.4, 1 / 1.055, .055 / 1.055, 1 / 12.92, .04045)
_COLORANTS, _CURVES = (b"rXYZ", b"gXYZ", b"bXYZ"), (b"rTRC", b"gTRC", b"bTRC")
_HEADER_BYTES = 128
_SRGB_CODE_POINTS = bytes([1, 13, 0, 1])
_SRGB_GAMMA = (.45455,)
_Tag = ExifTags.Base
_EXIF_SRGB, _EXIF_ADOBE = 1, 2
_LINEAR_TRANSFER, SRGB_TRANSFER = 8, 13  # In cICP.
# None is sRGB's curve, as which viewers also show the curves of video.
_GAMMA_BY_CODE_POINT = {**dict.fromkeys((1, 2, 6, 13, 14, 15)), 4: 2.2, 5: 2.8, 8: 1., 17: 2.6}
# The middle shade is 22% of white's light in sRGB, 29% at a gamma of 1.8, and 50% if linear.
_MOST_MIDDLE_LIGHT = .35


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
  if image.mode in ("La", "RGBa"):
    losses.append(source.UNBLENDED)
  elif image.mode in ("CMYK", "LAB", "YCbCr", "HSV"):
    losses.append(source.CONVERTED)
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
      plain, space = _with_profile(image, mode, alpha, profile, losses)
      return plain, space | chunks
    except (OSError, TypeError, ImageCms.PyCMSError):
      losses.append("the colour profile is unusable and is dropped")
  return image.convert(mode + alpha), _png_chunks(info) | chunks


def gamma_encoding(info: Mapping[Any, Any]) -> tuple[np.ndarray, dict[Any, Any]] | None:
  """For samples that are about linear in light, a lookup table to a usual curve and a new `info`.

  The table has 65,536 values from 0 to 1. In 8 linear bits the shadows would have a few levels.
  """
  chunks, profile = info.get("colour_chunks", {}), info.get("icc_profile")
  shades = np.linspace(0, 1, 2 ** 16)
  if points := chunks.get("cICP"):
    if points[1] != _LINEAR_TRANSFER:
      return None
    chunks = chunks | {"cICP": bytes([points[0], SRGB_TRANSFER, *points[2:]])}
    return srgb_from_light(shades), {**info, "colour_chunks": chunks, "icc_profile": None,
                                     "srgb": 0}
  if profile:
    light = _linear_light(profile, shades)
    if light is None or light[len(light) // 2] < _MOST_MIDDLE_LIGHT:
      return None
    return srgb_from_light(light), {**info, "icc_profile": with_srgb_curve(profile)}
  if "srgb" in info or not info.get("gamma") or .5 ** (1 / info["gamma"]) < _MOST_MIDDLE_LIGHT:
    return None
  return shades ** (1 / info["gamma"] / 2.2), {**info, "gamma": 1 / 2.2}


def srgb_from_light(light: np.ndarray) -> np.ndarray:
  """sRGB's curve, from 0 to 1."""
  return np.where(light < .0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - .055).clip(0, 1)


def profile_from_tags(tags: metadata.TagDirectory) -> bytes | None:
  """An ICC profile for the colour space that EXIF or TIFF tags name, or None for sRGB."""
  space, rule, gamma = None, b"", None
  with contextlib.suppress(struct.error):
    if details := tags.child(ExifTags.IFD.Exif):
      space, gamma = details.get(_Tag.ColorSpace), details.get(_Tag.Gamma)
      if rules := details.child(ExifTags.IFD.Interop):
        rule = rules.bytes_of(ExifTags.Interop.InteropIndex)
  if space == _EXIF_SRGB:
    return None
  if space == _EXIF_ADOBE or rule.startswith(b"R03"):
    return make_profile(ADOBE_PRIMARIES, ADOBE_GAMMA)
  primaries = [*(tags.values(_Tag.WhitePoint) or SRGB_PRIMARIES[:2]),
               *tags.values(_Tag.PrimaryChromaticities)]
  if len(primaries) != len(SRGB_PRIMARIES) or np.allclose(primaries, SRGB_PRIMARIES, atol=2e-3):
    return None
  return make_profile(primaries, gamma or 2.2)  # TIFF's default.


def with_exif(info: Mapping[Any, Any], exif: bytes) -> Mapping[Any, Any]:
  """`info`, with the colour space that EXIF declares if nothing else declares one."""
  if not exif or info.get("icc_profile") or info.keys() & {"srgb", "gamma", "colour_chunks"}:
    return info
  return {"implied_profile": profile_from_tags(metadata.TagDirectory(exif)), **info}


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


def _with_profile(image: Image.Image, mode: str, alpha: str, profile: bytes,
                  losses: list[str]) -> tuple[Image.Image, dict[str, bytes]]:
  if image.mode in ("CMYK", "LAB"):
    return _to_srgb(profile, image.mode).apply(image), {}
  to_srgb = _to_srgb(profile, mode)
  plain = image.convert(mode + alpha)
  if _changes_nothing(to_srgb, mode):
    return plain, {}
  if len(profile) <= pictures.MAX_PROFILE_BYTES:
    return plain, {"iCCP": profile}
  losses.append(source.CONVERTED)
  return in_srgb(plain, profile), {}


def _to_srgb(profile: bytes, mode: str) -> ImageCms.ImageCmsTransform:
  return ImageCms.buildTransform(ImageCms.ImageCmsProfile(io.BytesIO(profile)),
                                 ImageCms.createProfile("sRGB"), mode, "RGB")


def in_srgb(image: Image.Image, profile: bytes) -> Image.Image:
  """Converts an L, LA, RGB or RGBA image from `profile` to sRGB, in the same mode."""
  mode = image.mode.removesuffix("A")
  converted = _to_srgb(profile, mode).apply(image.convert(mode)).convert(mode)
  if mode != image.mode:
    converted.putalpha(image.getchannel("A"))
  return converted


def _changes_nothing(transform: ImageCms.ImageCmsTransform, mode: str) -> bool:
  """Whether a transform to sRGB is the identity, so that its profile need not be stored."""
  cube = np.mgrid[0:256:17, 0:256:17, 0:256:17].T.reshape(64, 64, 3)
  probe = Image.fromarray(cube.astype(np.uint8)).convert(mode)
  before = np.asarray(probe.convert("RGB"), int)
  return np.abs(np.asarray(transform.apply(probe)) - before).max() <= 1


def _png_chunks(info: Mapping[Any, Any]) -> dict[str, bytes]:
  """The gAMA and cHRM chunks for the gamma and primaries in `info`, unless they say sRGB."""
  gamma = (info["gamma"],) if "gamma" in info else ()
  primaries = tuple(info.get("chromaticity", ()))
  if len(primaries) != len(SRGB_PRIMARIES):
    primaries = ()
  is_srgb = np.allclose((gamma or _SRGB_GAMMA) + (primaries or SRGB_PRIMARIES),
                        _SRGB_GAMMA + SRGB_PRIMARIES, atol=1e-3)
  if is_srgb or "srgb" in info:
    return {}
  return {name: struct.pack(f">{len(values)}I", *(round(v * 1e5) for v in values))
          for name, values in (("gAMA", gamma), ("cHRM", primaries)) if values}


def as_info(space: Mapping[str, bytes]) -> dict[str, Any]:
  """The `info` from which `normalize` gives this `Picture.colour`."""
  gamma, primaries = (tuple((np.frombuffer(space.get(name, b""), ">u4") / 1e5).tolist())
                      for name in ("gAMA", "cHRM"))
  chunks = {name: space[name] for name in ("cICP", "mDCV", "cLLI") if name in space}
  found = {"icc_profile": space.get("iCCP"), "gamma": gamma and gamma[0],
           "chromaticity": primaries, "colour_chunks": chunks}
  return {key: value for key, value in found.items() if value}


def profile_for(space: Mapping[str, bytes], is_gray: bool) -> bytes | None:
  """The profile of a `Picture.colour`, or one for its chunks. None for sRGB, or if none fits."""
  info = as_info(space)
  if "icc_profile" in info:
    return info["icc_profile"]
  primaries = info.get("chromaticity", SRGB_PRIMARIES)
  gamma = 1 / info["gamma"] if "gamma" in info else None
  if points := space.get("cICP"):
    if points[1] not in _GAMMA_BY_CODE_POINT or not points[3]:
      return None
    primaries = PRIMARIES_BY_CODE_POINT.get(points[0], SRGB_PRIMARIES)
    gamma = _GAMMA_BY_CODE_POINT[points[1]]
  if is_gray:
    return _profile(b"GRAY", {b"kTRC": _curve(gamma)}) if gamma and .1 < gamma < 10 else None
  return make_profile(primaries, gamma) if gamma or primaries != SRGB_PRIMARIES else None


def to_xyz(primaries: Sequence[float]) -> np.ndarray:
  """The matrix from linear RGB to XYZ under the primaries' own white."""
  x, y = np.reshape(primaries, [4, 2]).T
  points = np.array([x, y, 1 - x - y])
  return points[:, 1:] * np.linalg.solve(points[:, 1:], points[:, 0] / y[0])


def make_profile(primaries: Sequence[float], gamma: float | None = None) -> bytes | None:
  """An RGB profile, with sRGB's curve if `gamma` is None. None for impossible numbers."""
  if len(primaries) != len(SRGB_PRIMARIES) or not all(0 <= value < 1 for value in primaries):
    return None
  x, y = np.reshape(primaries, [4, 2]).T
  if y[0] < .1 or abs(np.linalg.det([x[1:], y[1:], [1, 1, 1]])) < .01 or not .1 < (gamma or 1) < 10:
    return None
  lights = to_xyz(primaries)
  if lights.sum(0).min() <= 0:
    return None
  white = lights.sum(1)
  to_d50 = np.linalg.solve(_BRADFORD, np.diag(_BRADFORD @ _D50 / (_BRADFORD @ white)) @ _BRADFORD)
  colorants = (to_d50 @ lights).T
  tags = {name: _numbers(b"XYZ ", row) for name, row in zip(_COLORANTS, colorants, strict=True)}
  return _profile(b"RGB ", {b"chad": _numbers(b"sf32", to_d50.ravel()), **tags,
                            **dict.fromkeys(_CURVES, _curve(gamma))})


def with_srgb_curve(profile: bytes) -> bytes:
  """A profile with the primaries of a matrix or gray `profile`, and sRGB's tone curve."""
  tags = profile_tags(profile)
  kept = {name: tags[name] for name in (*_COLORANTS, b"chad") if name in tags}
  return _profile(profile[16:20], kept | {name: _curve(None) for name in (*_CURVES, b"kTRC")
                                          if name in tags})


def primaries_of(profile: bytes) -> tuple[float, ...] | None:
  """The x and y of white, red, green and blue under D50, or None if `profile` has none."""
  try:
    tags = profile_tags(profile)
    lights = np.array([struct.unpack_from(">3i", tags[name], 8) for name in _COLORANTS], float)
  except (KeyError, struct.error):
    return None
  points = np.vstack([lights.sum(0), lights])
  if points.sum(1).min() <= 0:
    return None
  return tuple((points[:, :2] / points.sum(1, keepdims=True)).ravel().tolist())


def _linear_light(profile: bytes, shades: np.ndarray) -> np.ndarray | None:
  """The light that `shades` stand for, if one curve for all channels says that."""
  try:
    tags = profile_tags(profile)
    data, *others = {tags[name] for name in ([b"kTRC"] if profile[16:20] == b"GRAY" else _CURVES)}
    if others or b"A2B0" in tags:
      return None
    if data.startswith(b"curv"):
      table = np.frombuffer(data, ">u2", int.from_bytes(data[8:12], "big"), 12)
      if len(table) < 2:
        return shades ** (table[0] / 256 if len(table) else 1)
      return np.interp(shades, np.linspace(0, 1, len(table)), table / 65535)
    kind = int.from_bytes(data[8:10], "big")
    numbers = np.frombuffer(data, ">i4", {0: 1, 3: 5}[kind], 12) / 65536
    gamma, a, b, c, d = numbers if kind else (numbers[0], 1, 0, 0, 0)
    return np.where(shades < d, c * shades, np.maximum(a * shades + b, 0) ** abs(gamma))
  except (LookupError, ValueError, struct.error):
    return None


def profile_tags(profile: bytes) -> dict[bytes, bytes]:
  count = struct.unpack_from(">I", profile, _HEADER_BYTES)[0]
  table = profile[_HEADER_BYTES + 4:][:12 * min(count, 100)]  # LittleCMS takes no more.
  return {name: profile[start:start + size]
          for name, start, size in struct.iter_unpack(">4sII", table)}


def _fixed(values: Sequence[float] | np.ndarray) -> bytes:
  return np.rint(np.multiply(values, 65536)).astype(">i4").tobytes()


def _numbers(kind: bytes, values: np.ndarray) -> bytes:
  return kind + bytes(4) + _fixed(values)


def _curve(gamma: float | None) -> bytes:
  return struct.pack(">4s4xH2x", b"para", 0 if gamma else 3) + _fixed(
      [gamma] if gamma else _SRGB_CURVE)


def _text(text: str) -> bytes:
  return struct.pack(">4s4xII4sII", b"mluc", 1, 12, b"enUS", 2 * len(text), 28) + text.encode(
      "utf-16-be")


def _profile(space: bytes, tags: dict[bytes, bytes]) -> bytes:
  tags = {b"desc": _text("The original's colours"), b"cprt": _text("CC0"),
          b"wtpt": _numbers(b"XYZ ", _D50), **tags}
  table, body, start = b"", b"", _HEADER_BYTES + 4 + 12 * len(tags)
  for name, data in tags.items():
    table += struct.pack(">4sII", name, start + len(body), len(data))
    body += data + bytes(-len(data) % 4)
  header = struct.pack(">I4xI4s4s4s6H4s28x", start + len(body), 0x4300000, b"mntr", space, b"XYZ ",
                       2000, 1, 1, 0, 0, 0, b"acsp") + _fixed(_D50)
  return header.ljust(_HEADER_BYTES, b"\0") + struct.pack(">I", len(tags)) + table + body
