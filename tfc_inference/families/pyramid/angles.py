"""Finds the angles by which to turn a picture's colours, without running a network.

It takes the bits of a block's cosine transform to grow with the logs of its coefficients, and
lowers them by Newton's steps.
"""

import numpy as np

from tfc_inference.networks import numpy_backend, tiles
from tfc_inference.networks.pyramid import colours

_SIDE = 8
# Of a position's coefficients. The others are so small that no turn changes their bits.
_STRONGEST = 48
# In quantization steps: below this a coefficient is nearly free.
_FREE = .4
# In bits for a squared radian: they hold an angle near zero where the picture does not care.
_WHOLE_STIFFNESS, _GRID_STIFFNESS = 30., 60.
_WHOLE_ROUNDS, _GRID_ROUNDS, _LONGEST_STRIDE = 8, 6, .3
# The two axes that a turn about each axis mixes.
_FIRST, _SECOND = [1, 2, 0], [2, 0, 1]


def coefficients(rgb: np.ndarray) -> np.ndarray:
  """As `[rows, columns, count, 3]` along `colours.AXES`, for sides that the stride divides."""
  wave = np.cos(np.pi * np.outer(np.arange(_SIDE), np.arange(_SIDE) + .5) / _SIDE)
  wave /= np.linalg.norm(wave, axis=1, keepdims=True)
  transform, rows = np.kron(wave, wave)[1:].astype(np.float32), []
  for top in range(0, len(rgb), tiles.STRIDE):
    blocks = numpy_backend.fold(rgb[None, top:top + tiles.STRIDE] @ colours.AXES, _SIDE)
    blocks = numpy_backend.fold(blocks, tiles.STRIDE // _SIDE)[0, 0]
    values = transform @ blocks.reshape(len(blocks), -1, _SIDE ** 2, 3)
    values = values.reshape(len(blocks), -1, 3)
    order = np.argpartition(-np.einsum("pnc,pnc->pn", values, values), _STRONGEST)
    rows.append(np.take_along_axis(values, order[:, :_STRONGEST, None], 1))
  return np.stack(rows)


def of_whole(values: np.ndarray, step: float) -> np.ndarray:
  """The three angles that suit all of `coefficients`, under this quantization step."""
  angles, values = np.zeros(3, np.float32), values.reshape(len(values), -1, 3)
  for _ in range(_WHOLE_ROUNDS):
    slopes, curvatures = _derivatives(values @ colours.rotations(angles), step)
    angles -= _stride(angles, slopes.sum(0), curvatures.sum(0), _WHOLE_STIFFNESS)
  return angles


def of_grid(values: np.ndarray, whole: np.ndarray, step: float) -> np.ndarray:
  """The further angles of each node, as `colours.spread` takes them."""
  rows, columns = values.shape[:2]
  down, across = (colours.shares(numpy_backend, side) for side in (rows, columns))
  values = values @ colours.rotations(whole)
  grid = np.zeros([3, down.shape[1], across.shape[1]], np.float32)
  for _ in range(_GRID_ROUNDS):
    turned = values @ colours.rotations(colours.spread(grid, rows, columns))
    slopes, curvatures = (down.T @ each.transpose(2, 0, 1) @ across
                          for each in _derivatives(turned, step))
    grid -= _stride(grid, slopes, curvatures, _GRID_STIFFNESS)
  return grid


def bits(values: np.ndarray, step: float) -> float:
  """The estimate that the angles lower."""
  return float(np.log2(1 + np.square(values / (_FREE * step))).sum(dtype=np.float64)) / 2


def _derivatives(values: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
  """The first and the second of the bits of `[..., count, 3]`, by each angle."""
  squares = np.square(values)
  weights = np.float32(1 / np.log(2)) / (squares + np.float32(_FREE * step) ** 2)
  mixed, ratios = (values * weights).swapaxes(-1, -2) @ values, weights.swapaxes(-1, -2) @ squares
  ratios -= np.diagonal(ratios, 0, -2, -1)[..., None].copy()
  return (mixed[..., _FIRST, _SECOND] - mixed[..., _SECOND, _FIRST],
          np.maximum(ratios[..., _FIRST, _SECOND] + ratios[..., _SECOND, _FIRST], 0))


def _stride(angles: np.ndarray, slopes: np.ndarray, curvatures: np.ndarray,
            stiffness: float) -> np.ndarray:
  # The weights are held fixed, which overstates the curvature.
  stride = (slopes + stiffness * angles) / (curvatures / 1.4 + stiffness)
  return stride.clip(-_LONGEST_STRIDE, _LONGEST_STRIDE)


def aligned(patch: np.ndarray, step: float) -> np.ndarray:
  """A uint8 patch, about as the networks will see it."""
  rows, columns = (side // tiles.STRIDE * tiles.STRIDE for side in patch.shape[:2])
  if not rows * columns:
    return patch
  rotation = colours.rotations(of_whole(coefficients(patch[:rows, :columns]), step))
  gray = np.float32(127.5)
  return numpy_backend.to_pixels((patch - gray) @ (colours.AXES @ rotation @ colours.AXES.T) + gray)
