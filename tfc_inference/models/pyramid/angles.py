"""Finds the angles by which to rotate an image's colours, without running a network.

It takes the bits of a block's cosine transform to grow with the logs of its coefficients, and
lowers them by Newton's steps.
"""

from collections.abc import Callable, Iterator

import numpy as np

from tfc_inference.models.pyramid import colour_rotation
from tfc_inference.networks import numpy_backend, tiles

_SIDE = 8
# Of a position's coefficients. The others are so small that no rotation changes their bits.
_STRONGEST = 48
# In quantization steps: below this a coefficient is nearly free.
_FREE = .4
# In bits for a squared radian: they hold an angle near zero where the picture does not care.
_WHOLE_STIFFNESS, _GRID_STIFFNESS = 30., 60.
_ROUNDS, _GROWTH, _LONGEST_STRIDE = 8, 1.5, .3
# The two axes that a rotation about each axis mixes.
_FIRST, _SECOND = [1, 2, 0], [2, 0, 1]


def coefficients(rgb: np.ndarray) -> np.ndarray:
  """Returns `[rows, columns, count, 3]` along the colour axes. The stride must divide each side."""
  wave = np.cos(np.pi * np.outer(np.arange(_SIDE), np.arange(_SIDE) + .5) / _SIDE)
  wave /= np.linalg.norm(wave, axis=1, keepdims=True)
  transform, rows = np.kron(wave, wave)[1:].astype(np.float32), []
  for top in range(0, len(rgb), tiles.STRIDE):
    blocks = numpy_backend.space_to_depth(rgb[None, top:top + tiles.STRIDE] @ colour_rotation.AXES,
                                          _SIDE)
    blocks = numpy_backend.space_to_depth(blocks, tiles.STRIDE // _SIDE)[0, 0]
    values = transform @ blocks.reshape(len(blocks), -1, _SIDE ** 2, 3)
    values = values.reshape(len(blocks), -1, 3)
    order = np.argpartition(-np.einsum("pnc,pnc->pn", values, values), _STRONGEST)
    rows.append(np.take_along_axis(values, order[:, :_STRONGEST, None], 1))
  return np.stack(rows)


def of_whole(values: np.ndarray, step: float) -> np.ndarray:
  """The three angles that suit all of `coefficients`, under this quantization step."""
  values = values.reshape(len(values), -1, 3)
  return _descend(np.zeros(3, np.float32), _WHOLE_STIFFNESS, lambda angles: (
      each.sum(0) for each in _derivatives(values @ colour_rotation.rotations(angles), step)))


def of_grid(values: np.ndarray, whole: np.ndarray, step: float) -> np.ndarray:
  """The further angles of each node, as `colour_rotation.spread` takes them."""
  rows, columns = values.shape[:2]
  down, across = (colour_rotation.shares(numpy_backend, side) for side in (rows, columns))
  values = values @ colour_rotation.rotations(whole)

  def derivatives(grid: np.ndarray) -> Iterator[np.ndarray]:
    rotated = values @ colour_rotation.rotations(colour_rotation.spread(grid, rows, columns))
    return (down.T @ each.transpose(2, 0, 1) @ across for each in _derivatives(rotated, step))

  return _descend(np.zeros([3, down.shape[1], across.shape[1]], np.float32), _GRID_STIFFNESS,
                  derivatives)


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


def _descend(angles: np.ndarray, stiffness: float,
             derivatives: Callable[[np.ndarray], Iterator[np.ndarray]]) -> np.ndarray:
  """Those curvatures hold the weights fixed, and are too high. So a stride grows until it turns."""
  gains, last = np.ones_like(angles), np.zeros_like(angles)
  for _ in range(_ROUNDS):
    slopes, curvatures = derivatives(angles)
    slopes += stiffness * angles
    gains = np.where(slopes * last >= 0, gains * _GROWTH, np.maximum(gains / 3, 1))
    last = (slopes / (curvatures / gains + stiffness)).clip(-_LONGEST_STRIDE, _LONGEST_STRIDE)
    angles = angles - last
  return angles


def aligned(patch: np.ndarray, step: float) -> np.ndarray:
  """A uint8 patch, about as the networks will see it."""
  rows, columns = (side // tiles.STRIDE * tiles.STRIDE for side in patch.shape[:2])
  if not rows * columns:
    return patch
  rotation = colour_rotation.rotations(of_whole(coefficients(patch[:rows, :columns]), step))
  gray = np.float32(127.5)
  return numpy_backend.to_pixels(
      (patch - gray) @ (colour_rotation.AXES @ rotation @ colour_rotation.AXES.T) + gray)
