"""How close a decoded image is to its original. Both are uint8 RGB."""

import itertools
import math

import numpy as np
import tensorflow as tf

# Five scales, and an 11-pixel window on the smallest.
MSSSIM_MIN_SIDE = 161
_SIDE = 1024


def _boxes(height: int, width: int) -> list[tuple[slice, slice]]:
  """Nearly equal pieces that bound the memory in use."""
  def pieces(length: int) -> list[slice]:
    side = -(-length // -(-length // _SIDE))
    return [slice(start, start + side) for start in range(0, length, side)]
  return list(itertools.product(pieces(height), pieces(width)))


def mse(original: np.ndarray, decoded: np.ndarray, weights: np.ndarray | None = None) -> float:
  """With `weights` as `[height, width]`, their weighted mean: 0 if they are all 0."""
  total = 0.
  for box in _boxes(*original.shape[:2]):
    squares = np.square(original[box].astype(np.int32) - decoded[box]).sum(-1)
    total += float(np.sum(squares if weights is None else squares * weights[box], dtype=float))
  count = original.size / 3 if weights is None else float(weights.sum(dtype=float))
  return total / 3 / count if count else 0.


def psnr(mean_squared_error: float) -> float:
  return decibels(mean_squared_error / 255 ** 2)


def decibels(error: float) -> float:
  return math.inf if error <= 0 else -10 * math.log10(error)


def msssim(original: np.ndarray, decoded: np.ndarray) -> float:
  """MS-SSIM, or NaN if the image is too small. Large ones get their tiles' mean."""
  height, width = original.shape[:2]
  if min(height, width) < MSSSIM_MIN_SIDE:
    return math.nan
  whole = height * width <= 2 ** 22
  values, areas = [], []
  for box in [(slice(None), slice(None))] if whole else _boxes(height, width):
    pair = np.float32(original[box]), np.float32(decoded[box])
    values.append(tf.image.ssim_multiscale(*pair, 255))
    areas.append(pair[0].size)
  return float(np.average(values, weights=areas))
