"""Scales a picture down."""

import dataclasses

import numpy as np
from PIL import Image

from tfc_inference.images import metadata, pictures


def shrunk(picture: pictures.Picture, max_side: int) -> pictures.Picture:
  """Returns the picture with no side over `max_side`, in its own proportions. None is enlarged."""
  if (longest := max(picture.size)) <= max_side:
    return picture
  height, width = (max(round(side * max_side / longest), 1) for side in picture.size)

  def resized(samples: np.ndarray) -> np.ndarray:
    return np.asarray(Image.fromarray(samples).resize((width, height), Image.Resampling.LANCZOS))

  # In floats, a plane at a time, since Pillow holds no 16-bit colour.
  planes = (plane.astype(np.float32) for plane in np.moveaxis(picture.pixels, -1, 0))
  if picture.alpha is None:
    results = list(map(resized, planes))
  else:  # A colour counts only as far as it shows.
    alpha = resized(weights := picture.alpha.astype(np.float32))
    results = [resized(next(planes) * weights) / np.maximum(alpha, .5)
               for _ in range(picture.pixels.shape[2] - 1)] + [alpha]
  pixels = np.dstack(results).round().clip(0, np.iinfo(picture.pixels.dtype).max)
  return dataclasses.replace(picture, pixels=pixels.astype(picture.pixels.dtype), palette=None,
                             metadata=metadata.with_size(picture.metadata, height, width))
