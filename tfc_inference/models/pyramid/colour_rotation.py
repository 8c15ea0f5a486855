"""Rotates colours by angles that a file gives, so that the networks see them on their own axes.

The transforms are quick to code a texture that changes in brightness alone, or along one of two
other axes. One that changes from green to yellow would otherwise be paid for two or three times.
A *field* holds two matrices for each position of y: one for the local mean colour, which is the
same everywhere, and one for the rest.
"""

import functools

import numpy as np

from tfc_inference.networks import arithmetic, backends, tiles
from tfc_inference.networks.backends import Array

# A grid of angles has a node for about so many positions each way.
CELL = 8
# How many pixels past its own a position's mean colour counts.
RADIUS = tiles.STRIDE
_GRAY = 127.5
_PIXELS = tiles.STRIDE ** 2
# The columns are the axes: gray, red against blue, and green against both.
AXES = np.array([[1, 7, -5], [1, -1, 13], [1, -6, -8]], np.float32)
AXES /= np.linalg.norm(AXES, axis=0)
# Takes a vector g to the matrix of its cross product.
_CROSS = np.cross(np.eye(3)[None], np.eye(3)[:, None]).reshape(3, 9).astype(np.float32)


def nodes_along(positions: Array) -> Array:
  return -(-positions // CELL)


def shares(backend: backends.Backend, positions: Array) -> Array:
  """Of each node in each position along one side, as `[positions, nodes]`."""
  nodes = nodes_along(positions)
  own, others, count, length = (backend.cast(each, "float32") for each in (
      backend.arange(positions), backend.arange(nodes), nodes, positions))
  places = backend.clip((own + .5) * count / length - .5, 0., count - 1)
  return backend.relu(1 - backend.absolute(places[:, None] - others))


def spread(grid: Array, rows: Array, columns: Array) -> Array:
  """From `[3, nodes down, nodes across]` to `[rows, columns, 3]`."""
  backend = backends.of(grid)
  planes = shares(backend, rows) @ grid @ backend.transpose(shares(backend, columns))
  return backend.transpose(planes, [1, 2, 0])


def rotations(angles: Array) -> Array:
  """Cayley's matrices for `[..., 3]`: small angles are radians about each axis."""
  backend, half = backends.of(angles), angles / 2
  cross = backend.reshape(backend.reshape(half, [-1, 3]) @ _CROSS, [*backend.shape(half), 3])
  gain = 2 / (1 + backend.total((half * half)[..., None, None, :], -1))
  return (cross + cross @ cross) * gain + np.eye(3, dtype=np.float32)


def field(whole: Array, grid: Array, rows: Array, columns: Array) -> Array:
  """As `[1, rows, columns, 18]`. Its matrices take rows of RGB from the networks to the picture."""
  backend = backends.of(grid)
  axes = backend.constant(AXES)
  of_means = rotations(-whole)
  of_rest = rotations(-spread(grid, rows, columns)) @ of_means
  parts = (axes @ each @ backend.transpose(axes) for each in (of_means + 0 * of_rest, of_rest))
  return backend.concat([backend.reshape(each, [1, rows, columns, 9]) for each in parts], -1)


def rotate(pixels: Array, matrices: Array, mask: Array | None = None) -> Array:
  """Applies a field to float pixels in about 0..255."""
  backend = backends.of(pixels)
  x = backend.space_to_depth(pixels - _GRAY, tiles.STRIDE)
  places = backend.shape(x)[:3]
  of_means, of_rest = (backend.reshape(each, [*places, 3, 3])
                       for each in backend.split(matrices, [9, 9]))

  def times(x: Array, matrix: Array) -> Array:
    count = x.shape[-1] // 3
    return backend.reshape(backend.reshape(x, [*places, count, 3]) @ matrix, [*places, 3 * count])

  means = backend.conv(times(_corners(x, mask), of_means - of_rest), _kernels()[2])
  return backend.depth_to_space(times(x, of_rest) + means, tiles.STRIDE) + _GRAY


def rotate_back(pixels: Array, matrices: Array) -> Array:
  """Inverts `rotate`, approximately. Its receptive field is three times the `RADIUS`."""
  transposed = np.eye(18, dtype=np.float32)[np.arange(18).reshape(2, 3, 3).swapaxes(1, 2).ravel()]
  back = functools.partial(rotate, matrices=matrices @ transposed)
  first = back(pixels)
  return first + back(pixels - rotate(first, matrices) + _GRAY) - _GRAY


def _corners(x: Array, mask: Array | None) -> Array:
  """For each position: the mean colour of those that meet at each of its four corners."""
  backend, (mean, gather, _) = backends.of(x), _kernels()

  def around(means: Array) -> Array:
    return backend.conv(arithmetic.masked(means, mask), gather)

  means = backend.conv(x, mean)
  return around(means) / backend.maximum(around(0 * means + 1), 1.)


@functools.cache
def _kernels() -> tuple[np.ndarray, ...]:
  """From pixels to their mean, from means to sums at corners, and from those to pixels."""
  ends = np.array([[1, 0], [1, 1], [0, 1]])
  ramp = (np.arange(tiles.STRIDE) + .5) / tiles.STRIDE
  ramps = np.stack([1 - ramp, ramp])
  return tuple(np.kron(kernel, np.eye(3)).astype(np.float32) for kernel in (
      np.full([1, 1, _PIXELS, 1], 1 / _PIXELS), np.kron(ends, ends).reshape(3, 3, 1, 4),
      np.kron(ramps, ramps)[None, None]))
