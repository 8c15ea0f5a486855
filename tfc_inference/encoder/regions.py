"""Tells text, drawings and plain backgrounds from photos. Masks are boolean `[height, width]`."""

import functools
from collections.abc import Sequence

import numpy as np

_CELL = 8
# In a photo hardly a run of pixels has one colour, except where the light is clipped. Below this
# share of such runs, no other mode is tried.
_RUN, _LEAST_FLAT = 16, .1
# A cell is part of a photo if fewer of its pixels than this equal either neighbour.
_PHOTO_CELL = .45
# So is one in which more than this share differ from a neighbour by a step of at most so many
# levels. That is a smooth slope, which a palette would cut into bands.
_SLOPE_CELL, _SMALL_STEP = .1, 2
# In cells. Dense text and icons look like specks of photo, and the smooth parts of a photo like
# specks of drawing. Both are kept with what surrounds them.
_LEAST_PHOTO, _LEAST_DRAWING = 5, 5
# A part smaller than this share of the picture is not worth a layer of its own.
_LEAST_PART = .01
# A colour is a backdrop if its flat cells fill this share. The bands of a sky are smaller.
_LEAST_BACKDROP = .04
# The `keys` of black and white, which a decoder can reach by clipping.
PURE = (0, 0xffffff)


def keys(rgb: np.ndarray) -> np.ndarray:
  """One number for each colour."""
  return rgb[..., 0].astype(np.int32) << 16 | rgb[..., 1].astype(np.int32) << 8 | rgb[..., 2]


def is_partly_flat(rgb: np.ndarray) -> bool:
  """Looks at about 64 pairs of rows, so it takes no time."""
  step = max(len(rgb) // 64, 1)
  above, below = keys(rgb[:-1:step]), keys(rgb[1::step])
  run = min(_RUN, rgb.shape[1])
  runs = np.concatenate([rows[:, :rows.shape[1] // run * run].reshape(-1, run)
                         for rows in (above, below)], 1)
  return bool(len(runs) and np.mean(np.ptp(runs, 1) == 0) >= _LEAST_FLAT)


def around_photos(rgb: np.ndarray) -> np.ndarray | None:
  """All but the photos of a page. None unless it has both."""
  colours = keys(rgb)
  photo = ~opened(~opened(_photo_cells(rgb), _LEAST_PHOTO), _LEAST_DRAWING)
  # A photo's edge lies somewhere in the cells beside it. There, each pixel's colour decides.
  far, inner = (as_pixels(cells, _CELL, colours.shape)
                for cells in (_shrunk(~photo, 1), _shrunk(photo, 1)))
  if min(far.mean(), inner.mean()) < _LEAST_PART:
    return None
  rim = ~(far | inner)
  photo = inner.copy()
  photo[rim] = _shares(colours[rim], colours[inner]) >= _shares(colours[rim], colours[far])
  return opened(~opened(photo, 3), 3)


def _photo_cells(rgb: np.ndarray) -> np.ndarray:
  signed = rgb.astype(np.int16)
  steps = np.stack([np.abs(np.diff(signed, axis=axis, prepend=signed.take([0], axis))).max(-1)
                    for axis in (0, 1)])
  repeats, slopes = (as_cells(pixels.any(0), _CELL).mean((1, 3))
                     for pixels in (steps == 0, (steps > 0) & (steps <= _SMALL_STEP)))
  return (repeats < _PHOTO_CELL) | (slopes > _SLOPE_CELL)


def _shares(colours: np.ndarray, sample: np.ndarray) -> np.ndarray:
  """How common each of `colours` is in `sample`."""
  ordered = np.sort(sample)
  return (ordered.searchsorted(colours, "right") - ordered.searchsorted(colours)) / len(ordered)


def backdrop_colours(rgb: np.ndarray) -> list[int]:
  """The `keys` of the colours that fill large flat areas, white and black among them."""
  cells = as_cells(keys(rgb), _CELL)
  found, counts = np.unique(cells[:, 0, :, 0][np.ptp(cells, (1, 3)) == 0], return_counts=True)
  return sorted({*PURE, *found[counts * _CELL ** 2 > _LEAST_BACKDROP * cells.size].tolist()})


def backdrops(rgb: np.ndarray, cell: int, colours: Sequence[int] = PURE) -> np.ndarray | None:
  """The large areas of these `keys`, in whole cells of this side. None if they are small."""
  own, mask = keys(rgb), np.zeros(rgb.shape[:2], bool)
  for colour in colours:
    cells = as_cells(own == colour, cell).all((1, 3))
    mask |= as_pixels(opened(cells, -(-_CELL // cell) | 1), cell, mask.shape)
  return mask if mask.mean() > _LEAST_PART else None


def _shrunk(mask: np.ndarray, pixels: int) -> np.ndarray:
  return ~grown(~mask, 2 * pixels + 1)


def as_cells(mask: np.ndarray, side: int) -> np.ndarray:
  """Returns `[rows, side, columns, side]`, with the last row and column repeated to fit."""
  padded = np.pad(mask, [(0, -length % side) for length in mask.shape], "edge")
  return padded.reshape(-1, side, padded.shape[1] // side, side)


def as_pixels(cells: np.ndarray, side: int, size: tuple[int, ...]) -> np.ndarray:
  return cells.repeat(side, 0).repeat(side, 1)[:size[0], :size[1]]


def extreme(values: np.ndarray, side: int, pick: np.ufunc = np.maximum) -> np.ndarray:
  """The highest or lowest of `[height, width, ...]` in a square of this odd side around each."""
  for axis in (0, 1):
    widths = [(side // 2,) * 2 if other == axis else (0, 0) for other in range(values.ndim)]
    padded, length = np.pad(values, widths, "edge").swapaxes(0, axis), values.shape[axis]
    values = functools.reduce(pick, (padded[start:start + length]
                                     for start in range(side))).swapaxes(0, axis)
  return values


def grown(mask: np.ndarray, side: int) -> np.ndarray:
  """True within a square of this odd side around each True."""
  return extreme(mask, side)


def opened(mask: np.ndarray, side: int) -> np.ndarray:
  """Without the parts in which no such square fits."""
  return grown(_shrunk(mask, side // 2), side)
