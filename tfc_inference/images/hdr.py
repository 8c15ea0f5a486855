"""HDR pictures, in PQ or HLG (ITU-R BT.2100), and how they look on an ordinary screen."""

import dataclasses
import struct
from collections.abc import Mapping

import numpy as np
from PIL import Image

from tfc_inference.images import colour as colour_lib
from tfc_inference.images import pictures

PQ, HLG = 16, 18  # The transfer characteristics of ITU-T H.273.
_WHITE_NITS = 203  # The reference white of ITU-R BT.2408.
# Light above this share of white is rolled off. White itself becomes 240 of 255.
_KNEE = .75
# The gain of an error is measured in cells of this side, for errors of so many levels.
_GAIN_CELL, _GAIN_STEP = 8, 2


def code_points(colour: Mapping[str, bytes]) -> bytes:
  """The four bytes of cICP in a `Picture.colour` or in its profile, or none."""
  try:
    return colour.get("cICP") or colour_lib.profile_tags(colour["iCCP"])[b"cicp"][8:12]
  except (KeyError, struct.error):
    return b""


def is_hdr(colour: Mapping[str, bytes]) -> bool:
  """Whether a `Picture.colour` says PQ or HLG."""
  points = code_points(colour)
  return len(points) == 4 and points[1] in (PQ, HLG)


def to_srgb(rgb: np.ndarray, colour: Mapping[str, bytes]) -> np.ndarray:
  """Tone-maps HDR samples. Highlights approach white, and colours outside sRGB are clipped.

  Args:
    rgb: float32 `[..., 3]` in 0..255.
    colour: A `Picture.colour` for which `is_hdr` holds.

  Returns:
    float32 sRGB of the same shape, in 0..255.
  """
  primaries, transfer, _, is_full_range = code_points(colour)
  signal = (rgb / 255 if is_full_range else (rgb - 16) / 219).clip(0, 1)
  nits = _pq_nits(signal) if transfer == PQ else _hlg_nits(signal)
  own = colour_lib.PRIMARIES_BY_CODE_POINT.get(primaries, colour_lib.SRGB_PRIMARIES)
  matrix = np.linalg.solve(colour_lib.to_xyz(colour_lib.SRGB_PRIMARIES), colour_lib.to_xyz(own))
  light = np.maximum(nits @ np.float32(matrix.T / _WHITE_NITS), 0)
  # Reinhard's curve above the knee, which it meets with a slope of 1.
  excess = np.maximum(light - _KNEE, 0)
  light = np.minimum(light, _KNEE) + excess / (1 + excess / (1 - _KNEE))
  return (255 * colour_lib.srgb_from_light(light)).astype(np.float32)


def tone_mapped(picture: pictures.Picture) -> pictures.Picture:
  """An HDR picture in 8-bit sRGB."""
  pixels, count = picture.to_8_bits().pixels.copy(), 1 if picture.is_gray else 3
  scale = np.float32(255 / np.iinfo(picture.pixels.dtype).max)
  for rows in pictures.bands(pixels):
    rgb = pictures.Picture(picture.pixels[rows]).rgb * scale
    pixels[rows, :, :count] = np.rint(to_srgb(rgb, picture.colour)[..., :count])
  return dataclasses.replace(picture, pixels=pixels, colour={})


def error_gains(rgb: np.ndarray, colour: Mapping[str, bytes]) -> np.ndarray:
  """Returns `[height, width]`: by how much tone mapping multiplies the squared error of uint8 RGB.

  No gain is below 1, since an HDR screen shows the highlights that tone mapping flattens.
  """
  small = np.asarray(Image.fromarray(rgb).reduce(_GAIN_CELL), np.float32)
  squares = sum(np.square(to_srgb(small + step, colour) - to_srgb(small - step, colour)).mean(-1)
                for step in _GAIN_STEP * np.eye(3, dtype=np.float32))
  gains = Image.fromarray(np.maximum(squares / (2 * _GAIN_STEP) ** 2, 1))
  return np.asarray(gains.resize((rgb.shape[1], rgb.shape[0]), Image.Resampling.BILINEAR))


def _pq_nits(signal: np.ndarray) -> np.ndarray:
  """The PQ EOTF."""
  root = signal ** (32 / 2523)
  return 1e4 * (np.maximum(root - 107 / 128, 0) / (2413 / 128 - 299 / 16 * root)) ** (8192 / 1305)


def _hlg_nits(signal: np.ndarray) -> np.ndarray:
  """The HLG EOTF of a display of 1,000 nits, on which a signal of 75% has 203."""
  scene = np.where(signal <= .5, signal ** 2 / 3,
                   (np.exp((signal - .55991073) / .17883277) + .28466892) / 12)
  return 1000 * scene * (scene @ np.array([.2627, .678, .0593], np.float32))[..., None] ** .2
