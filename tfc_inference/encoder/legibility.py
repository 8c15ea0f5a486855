"""What squared error does not see: the colour of a flat patch, and faint marks on a flat ground.

Both are a few pixels with small errors, and both carry meaning. So they get limits, not weights.
"""

import dataclasses
import math

import numpy as np

from tfc_inference import options
from tfc_inference.encoder import regions

# In levels of one colour: how far a flat patch may move at the default quality and above.
_FLAT_LIMIT = 6
_DEFAULT_LAMBDA = options.lambda_of(options.DEFAULT_QUALITY)
# A mark can be read if it differs by this much from its ground, and it keeps its shape if no pixel
# moves by more than this share of that.
_LEAST_CONTRAST, _MARK_SHARE = 7, 1 / 3
# In pixels: the side of the least flat patch, and of the widest mark that has no flat inside.
_PATCH, _MARK = 3, 17
# A decoded mark is lost in a cell of this side if so many of its pixels are past their limit.
_CELL, _LOST_PIXELS = 8, 4
_NO_LIMIT = 255


@dataclasses.dataclass(frozen=True)
class Limits:
  """How far each pixel of one image may move, in any of its colours.

  Attributes:
    rgb: The original, as uint8 `[height, width, 3]`.
    is_flat: Whether a pixel lies in a patch of one colour.
    of_marks: uint8 `[height, width]`: the limit that keeps marks legible, in levels.
  """

  rgb: np.ndarray
  is_flat: np.ndarray
  of_marks: np.ndarray

  @classmethod
  def of(cls, rgb: np.ndarray, counts: np.ndarray) -> "Limits":
    """Only the pixels under the mask `counts` get a limit."""
    is_flat = regions.grown(_range(rgb, _PATCH) == 0, _PATCH)
    contrast = _range(rgb, 5)
    # A photo is wider than a mark, so closing the flat areas takes in only the marks.
    is_mark = ~regions.opened(~is_flat, _MARK) & (contrast >= _LEAST_CONTRAST)
    is_flat, is_mark = is_flat & counts, is_mark & counts
    of_marks = np.where(is_mark, contrast * np.float32(_MARK_SHARE), _NO_LIMIT).astype(np.uint8)
    return cls(rgb, is_flat, of_marks)

  def enforced(self, pixels: np.ndarray, lmbda: float, mask: np.ndarray | None) -> np.ndarray:
    """Returns a palette's `pixels` with all under `mask` within their limits, in few colours."""
    of_marks, of_patches = self._at(lmbda)
    limits = np.where(self.is_flat, np.minimum(of_marks, of_patches), of_marks)
    keys, is_wrong = regions.keys(self.rgb), _distance(pixels, self.rgb) > limits
    # A ground that changed only around its marks would show as a halo.
    is_wrong |= self.is_flat & np.isin(keys, keys[is_wrong & self.is_flat])
    if not (is_wrong := is_wrong if mask is None else is_wrong & mask).any():
      return pixels
    _, first, places, counts = np.unique(keys[is_wrong], True, True, True)
    colours, strictest = self.rgb[is_wrong][first], np.full(len(first), _NO_LIMIT)
    np.minimum.at(strictest, places, limits[is_wrong])
    palette = pixels.reshape(-1, 3)[np.unique(regions.keys(pixels), return_index=True)[1]]
    chosen, distances = colours.copy(), np.full(len(colours), _NO_LIMIT + 1)

    def offer(colour: np.ndarray) -> None:
      is_nearer = (own := _distance(colours, colour)) < distances
      chosen[is_nearer], distances[is_nearer] = colour, own[is_nearer]

    for colour in palette:
      offer(colour)
    while (unmet := counts * (distances > strictest)).any():
      offer(colours[unmet.argmax()])
    mended = pixels.copy()
    mended[is_wrong] = chosen[places]
    return mended

  def flaws(self, decoded: np.ndarray, lmbda: float) -> np.ndarray:
    """Returns the mask of what must be covered, where a network's image lost a patch or a mark."""
    of_marks, of_patches = self._at(lmbda)
    distances = _distance(decoded, self.rgb)
    # A network rings beside an edge, which leaves the patch its colour.
    is_inside = self.is_flat & (_range(self.rgb, 5) == 0)
    patches, marks = (
        regions.as_pixels(regions.grown(regions.as_cells(wrong, _CELL).sum((1, 3)) >= least, 3),
                          _CELL, distances.shape)
        for wrong, least in ((is_inside & (distances > of_patches), 1),
                             (distances > of_marks, _LOST_PIXELS)))
    return (patches | marks) & self.is_flat | marks & (of_marks < _NO_LIMIT)

  def _at(self, lmbda: float) -> tuple[np.ndarray, int]:
    """The limits of marks and of patches. Below the default quality they grow as the error does."""
    scale = math.sqrt(max(_DEFAULT_LAMBDA / lmbda, 1))
    of_marks = np.minimum(self.of_marks * np.float32(scale), _NO_LIMIT).astype(np.uint8)
    return of_marks, min(int(_FLAT_LIMIT * scale), _NO_LIMIT)


def _distance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
  return (np.maximum(first, second) - np.minimum(first, second)).max(-1)


def _range(rgb: np.ndarray, side: int) -> np.ndarray:
  """The largest difference in one colour within the square of this side around each pixel."""
  highest, lowest = (regions.extreme(rgb, side, pick) for pick in (np.maximum, np.minimum))
  return (highest - lowest).max(-1)
