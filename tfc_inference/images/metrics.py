"""How close a decoded image is to its original. Both are uint8 RGB."""

import itertools
import math

import numpy as np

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
