"""The error of a decoded image, and masks of how much each pixel's counts. Images are uint8."""

import itertools
import math
from typing import Any

import numpy as np
from PIL import Image

from tfc_inference import errors
from tfc_inference.images import metadata, pictures

_SIDE = 1024
# The least sides that have these scores. MS-SSIM has five scales, and an 11-pixel window on each.
MSSSIM_SIDE, SSIMULACRA2_SIDE = 161, 8


def boxes(height: int, width: int) -> list[tuple[slice, slice]]:
  """The rows and columns of nearly equal tiles, at most 1024 pixels a side, that cover an image."""
  def pieces(length: int) -> list[slice]:
    side = -(-length // -(-length // _SIDE))
    return [slice(start, start + side) for start in range(0, length, side)]
  return list(itertools.product(pieces(height), pieces(width)))


def mse(original: np.ndarray, decoded: np.ndarray, weights: np.ndarray | None = None) -> float:
  """Mean squared error on the scale of 0 to 255, weighted by `[height, width]` if given."""
  total = 0.
  for box in boxes(*original.shape[:2]):
    squares = np.square(original[box].astype(np.int32) - decoded[box]).sum(-1)
    total += float(np.sum(squares if weights is None else squares * weights[box], dtype=float))
  count = original.size / 3 if weights is None else float(weights.sum(dtype=float))
  return total / 3 / count if count else 0.


def psnr(mean_squared_error: float) -> float:
  return decibels(mean_squared_error / 255 ** 2)


def decibels(error: float) -> float:
  return math.inf if error <= 0 else -10 * math.log10(error)


class Upright(np.ndarray):
  """A mask that had an orientation of its own, and so does not follow its image's."""


def mask_of(mask: pictures.Picture) -> np.ndarray:
  """The `[height, width]` importance mask that a gray image file stands for."""
  if not (mask.is_gray or mask.is_gray_as_rgb):
    raise errors.Error("the importance mask has colours; give a gray image")
  # A mask painted on a transparent layer is black where nothing was painted.
  values = checked_mask(mask.pixels[..., 0] * (1 if mask.alpha is None else mask.alpha / 255))
  return values if mask.orientation == 1 else values.view(Upright)


def checked_mask(mask: Any) -> np.ndarray:
  """A user's mask as `[height, width]`, in any unit."""
  values = np.asarray(mask.convert("L") if getattr(mask, "mode", None) == "P" else mask)
  if values.ndim == 3 and values.shape[2] == 1:
    values = values[..., 0]
  if values.ndim != 2 or values.dtype.kind not in "buif":
    raise errors.Error("the importance mask must be a gray image: an array of numbers with "
                       "the shape (height, width)")
  if not (np.isfinite(values).all() and values.min(initial=0) >= 0):
    raise errors.Error("the importance mask has negative or non-finite values; give 0 or more")
  if not values.any():
    raise errors.Error("the importance mask is all black; brighten the pixels that matter")
  return values


def fitted_mask(mask: Any, picture: pictures.Picture) -> np.ndarray:
  """The mask as `[height, width]`, oriented as the picture was unless it fits only as it is."""
  values = checked_mask(mask)
  turned = metadata.upright(values[..., None], picture.orientation)[..., 0]
  for candidate in [values] if isinstance(mask, Upright) else [turned, values]:
    if candidate.shape == picture.size:
      return candidate
  raise errors.Error(f"the importance mask is {values.shape[1]}x{values.shape[0]} and the image "
                     f"{picture.size[1]}x{picture.size[0]}; give a mask of the image's size")


def importance_weights(importance: np.ndarray) -> np.ndarray:
  """float32 weights of the mask's shape, whose square roots average 1.

  Rate grows about as the root of a weight, so these leave a file's size much as it was.
  """
  weights = np.float32(importance / importance.max())
  return weights / np.sqrt(weights).mean() ** 2


def without_hidden(colours: np.ndarray, visible: np.ndarray) -> np.ndarray:
  """Replaces the colours outside `visible` by a smooth blend of those in it, which is cheap."""
  if visible.all() or not visible.any():
    return colours if visible.all() else np.full_like(colours, 128)
  shares = Image.fromarray(visible.astype(np.float32))
  planes = (_blended(Image.fromarray((plane * visible).astype(np.float32)), shares)
            for plane in np.moveaxis(colours, -1, 0))
  return np.dstack([np.clip(np.rint(plane), 0, 255).astype(np.uint8) for plane in planes])


def _blended(sums: Image.Image, shares: Image.Image) -> np.ndarray:
  """Fills what `shares` leaves empty from a copy of half the size."""
  if sums.size == (1, 1):
    return np.asarray(sums) / np.asarray(shares)
  coarse = Image.fromarray(_blended(sums.reduce(2), shares.reduce(2)))
  behind = np.asarray(coarse.resize(sums.size, Image.Resampling.BILINEAR))
  return np.asarray(sums) + (1 - np.asarray(shares)) * behind
