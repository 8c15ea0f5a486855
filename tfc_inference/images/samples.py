"""Brings `Samples` to 8 bits: unblended from their matte, and not linear in light."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from PIL import Image

from tfc_inference.images import colour, depth, source

_LINEAR, _SRGB_TRANSFER = 8, 13  # In cICP.
_GAMMA = 2.2
_SHADES = np.linspace(0, 1, 2 ** 16)
# The middle shade is 22% of white's light in sRGB, 29% at a gamma of 1.8, and 50% if linear.
_MOST_MIDDLE_LIGHT = .35
_BLOCK_PIXELS = 2 ** 20


def perceptual(info: Mapping[Any, Any]) -> tuple[np.ndarray, dict[Any, Any]] | None:
  """For samples that are about linear in light: a table of new shades, and their `info`.

  In 8 linear bits the shadows have a few levels, and the codec takes their errors for small.
  """
  chunks, profile = info.get("colour_chunks", {}), info.get("icc_profile")
  if points := chunks.get("cICP"):
    if points[1] != _LINEAR:
      return None
    chunks = chunks | {"cICP": bytes([points[0], _SRGB_TRANSFER, *points[2:]])}
    return _srgb(_SHADES), {**info, "colour_chunks": chunks, "icc_profile": None, "srgb": 0}
  if profile:
    light = colour._linear_light(profile, _SHADES)
    if light is None or light[len(light) // 2] < _MOST_MIDDLE_LIGHT:
      return None
    return _srgb(light), {**info, "icc_profile": colour.with_srgb_curve(profile)}
  if "srgb" in info or not info.get("gamma") or .5 ** (1 / info["gamma"]) < _MOST_MIDDLE_LIGHT:
    return None
  return _SHADES ** (1 / info["gamma"] / _GAMMA), {**info, "gamma": 1 / _GAMMA}


def _srgb(light: np.ndarray) -> np.ndarray:
  return np.where(light < .0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - .055).clip(0, 1)


def reduce(samples: source.Samples, info: Mapping[Any, Any],
           losses: list[str]) -> tuple[Image.Image, np.ndarray | None, Mapping[Any, Any]]:
  """Returns the colours, the alpha channel if there is one, and the `info` that fits them."""
  count = len(samples.mode)
  values, table = samples.values[..., :count + 1], None
  if values.itemsize > 1:
    losses.append(source.REDUCED)
    if samples.mode in ("L", "RGB") and (changed := perceptual(info)):
      table, info = changed
  if values.dtype != np.uint8 or samples.matte is not None or info.get("white_is_zero"):
    may_be_dark = info.get("may_be_dark") or table is not None or samples.mode == "CMYK"
    span = depth.span(values[..., :count], {**info, "may_be_dark": may_be_dark}, losses)
    values = _bytes(values, samples, span, table, info.get("white_is_zero", False))
  bands = [Image.fromarray(np.ascontiguousarray(values[..., index])) for index in range(count)]
  alpha = values[..., count] if values.shape[2] > count else None
  return Image.merge(samples.mode, bands), alpha, info


def _bytes(values: np.ndarray, samples: source.Samples, span: tuple[float, float],
           table: np.ndarray | None, is_negative: bool) -> np.ndarray:
  count, (black, white) = len(samples.mode), span
  opaque = white
  if values.shape[2] > count and values.dtype.kind == "f":
    opaque = white if np.any(values[..., count] > 2) else 1
  elif values.shape[2] > count and values[..., count].max() > white:
    opaque = np.iinfo(values.dtype).max  # Alpha may have the colours' few bits, or all.
  result, rows = np.empty(values.shape, np.uint8), max(_BLOCK_PIXELS // values.shape[1], 1)
  for top in range(0, len(values), rows):
    with np.errstate(over="ignore"):
      block = np.nan_to_num(values[top:top + rows].astype(np.float32))
    colours = (block[..., :count].clip(black, white) - black) / np.float32(white - black)
    alpha = (block[..., count:] / np.float32(opaque)).clip(0, 1)
    if alpha.size and samples.matte is not None:
      matte = np.asarray(samples.matte, np.float32)
      colours = np.where(alpha > 0, matte + (colours - matte) / np.maximum(alpha, 1e-6), matte)
    colours = (1 - colours if is_negative else colours).clip(0, 1)
    if table is not None:
      colours = table[np.rint(colours * (len(table) - 1)).astype(np.uint16)]
    result[top:top + rows] = np.rint(np.dstack([colours, alpha]) * 255)
  return result


def of_pillow(image: Image.Image, data: bytes, layout: str | None) -> source.Samples | None:
  """All the bits of a loaded image, if it has more than 8 and Pillow can give them."""
  if layout:
    return source.Samples(depth.colour_samples(image, data, layout),
                          "L" if layout.startswith("LA") else "RGB")
  if image.mode in depth.WIDE_MODES:
    return source.Samples(np.atleast_3d(np.asarray(image)), "L")
  return None
