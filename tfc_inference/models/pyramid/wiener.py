"""A filter whose weights a file gives. It adds a sum of the differences between neighbours.

Inside, colours lie along `colour_rotation.AXES` and take the place of the batch, which NumPy is far
quicker at than three channels.
"""

from collections.abc import Sequence

import numpy as np

from tfc_inference.models.pyramid import colour_rotation
from tfc_inference.networks import backends
from tfc_inference.networks.backends import Array

RADIUS = 2
# Each stands for a neighbour and the one opposite. The near ones count a second time, with their
# differences limited, so that the filter can treat grain and edges apart.
_NEAR = (0, 1), (1, 0), (1, 1), (1, -1)
_PAIRS = *_NEAR, (0, 2), (2, 0), (1, 2), (2, 1), (1, -2), (2, -1), (2, 2), (2, -2)
TAPS = len(_PAIRS) + len(_NEAR)
# That limit, in the model's `unit`: about a third of a quantization step.
LIMIT = 15.
# The two weak colours need larger weights.
INPUT_GAINS = np.tile(np.array([1, 3, 3], np.float32), TAPS)


def neighbours(pixels: Array) -> list[Array]:
  """Of one image: each pixel and then its pairs, each as `[3, height, width, 1]`."""
  backend = backends.of(pixels)
  _, height, width, _ = backend.shape(pixels)
  planes = backend.pad(as_planes(pixels), [[0, 0], *[[RADIUS, RADIUS]] * 2, [0, 0]], True)
  places = [(RADIUS + sign * down, RADIUS + sign * right) for down, right in _PAIRS
            for sign in (1, -1)]
  return [planes[:, top:top + height, left:left + width] for top, left in [(RADIUS,) * 2, *places]]


def as_planes(pixels: Array) -> Array:
  backend = backends.of(pixels)
  planes = backend.constant(colour_rotation.AXES.T) @ backend.transpose(
      backend.reshape(pixels, [-1, 3]))
  return backend.reshape(planes, [3, *backend.shape(pixels)[1:3], 1])


def features(around: Sequence[Array], limit: Array) -> Array:
  """From any part of `neighbours`, as `[TAPS * 3, pixels]`."""
  backend, (own, *others) = backends.of(around[0]), around
  pairs, twice = list(zip(others[::2], others[1::2], strict=True)), own + own

  def limited(other: Array) -> Array:
    difference = other - own
    return difference * limit / (limit + backend.absolute(difference))

  return backend.reshape(backend.concat(
      [*(first + second - twice for first, second in pairs),
       *(limited(first) + limited(second) for first, second in pairs[:len(_NEAR)])], 0),
                         [3 * TAPS, -1])


def apply(pixels: Array, weights: Array, limit: Array) -> Array:
  """`weights` are `[TAPS * 3, 3]`, before the `INPUT_GAINS`."""
  backend = backends.of(pixels)
  to_rgb = backend.constant(colour_rotation.AXES) @ backend.transpose(weights
                                                                      * INPUT_GAINS[:, None])

  def change(*around: Array) -> Array:
    return backend.reshape(to_rgb @ features(around, limit), backend.shape(around[0]))

  return pixels + backend.transpose(
      backend.by_position(change, *neighbours(pixels)), [3, 1, 2, 0])
