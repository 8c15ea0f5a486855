"""How close a decoded image is to its original. Both are uint8 RGB."""

import math

import numpy as np
import tensorflow as tf

from tfc_inference.layers import tiles

# Five scales, and an 11-pixel window on the smallest.
MSSSIM_MIN_SIDE = 161


def mse(original: np.ndarray, decoded: np.ndarray) -> float:
  total = 0
  for top, left, bottom, right in tiles.boxes(*original.shape[:2]):
    box = slice(top, bottom), slice(left, right)
    total += int(np.square(original[box].astype(np.int32) - decoded[box]).sum())
  return total / original.size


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
  for top, left, bottom, right in (
      [(0, 0, height, width)] if whole else tiles.boxes(height, width)):
    if min(bottom - top, right - left) >= MSSSIM_MIN_SIDE:
      values.append(tf.image.ssim_multiscale(
          *(np.float32(image[top:bottom, left:right]) for image in (original, decoded)),
          255))
      areas.append((bottom - top) * (right - left))
  return float(np.average(values, weights=areas))
