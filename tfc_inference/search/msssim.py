"""MS-SSIM as it is reported. `distortion.py` has the form that the search lowers."""

import math

import numpy as np

from tfc_inference.images import metrics
from tfc_inference.tf_runtime import tf


def score(original: np.ndarray, decoded: np.ndarray) -> float:
  """Of uint8 RGB, or NaN if the image is too small. Large ones get their tiles' mean."""
  height, width = original.shape[:2]
  if min(height, width) < metrics.MSSSIM_SIDE:
    return math.nan
  whole = height * width <= 2 ** 22
  values, areas = [], []
  for box in [(slice(None), slice(None))] if whole else metrics.boxes(height, width):
    pair = np.float32(original[box]), np.float32(decoded[box])
    values.append(tf.image.ssim_multiscale(*pair, 255))
    areas.append(pair[0].size)
  return float(np.average(values, weights=areas))
