"""SSIMULACRA2, version 2.1, by Jon Sneyers of Cloudinary: its maps of errors, and its score.

`perceptual.py` makes a measure for the search of the same maps.
"""

import enum
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tfc_inference.images import metrics
from tfc_inference.networks import tiles
from tfc_inference.tf_runtime import devices, tf

X, Y, B = range(3)
_SCALES = 6
_CONTRAST_FLOOR = .0009
# Where sRGB's line meets its curve.
_KNEE = .04045
# One side of the window, a Gaussian of deviation 1.5 as the reference's recursive filter has it.
_TAPS = (.26462111, .21292859, .10933537, .03601111, .00941437)
# Planes are folded into squares of this side, so that the window is one small convolution.
FOLD = len(_TAPS) - 1
# JPEG XL's XYB: from linear RGB to the cones, and from their cube roots to the three channels.
_TO_CONES = np.array([[.3, .622, .078], [.23, .692, .078], [.24342269, .20476744, .55180987]], "f")
_DARKNESS = .0037930733
_TO_CHANNELS = np.array([[7, -7, 0], [.5, .5, 0], [-.5, -.5, 1]], "f")
_OFFSETS = np.array([.42, .01 - _DARKNESS ** (1 / 3), .55], "f")


class Flaw(enum.IntEnum):
  DISSIMILARITY = 0
  RINGING = 1
  BLUR = 2


class Term(NamedTuple):
  """The `power`-norm of one map, at a size of 1 in `2 ** scale`."""

  channel: int
  scale: int
  power: int
  flaw: Flaw


# The published weights, by their place among the 108. The others are below .003.
_WEIGHTS = {
    9: 1.10417, 15: 1.84225, 16: 11.44117, 21: 1.87876, 22: 10.94907, 25: .96779, 28: .99818,
    39: 7.46689, 41: 17.44583, 45: 6.68368, 47: 1.02789, 48: 225.20515, 51: 19.21324,
    54: 176.39318, 57: 24.43301, 58: .28521, 63: 34.77906, 64: 44.83563, 93: 8.82698,
    94: 23.19243, 96: 95.10805, 97: .9864, 98: .98344, 100: 171.26673, 101: .98079}


def weights(scales: int = _SCALES) -> dict[Term, float]:
  """In a picture too small for all scales, the reference lets the weights move up."""
  terms = [Term(channel, scale, power, flaw) for channel in (X, Y, B) for scale in range(scales)
           for power in (1, 4) for flaw in Flaw]
  return {terms[place]: weight for place, weight in _WEIGHTS.items() if place < len(terms)}


def score(original: np.ndarray, decoded: np.ndarray) -> float:
  """Of uint8 RGB: 100 if they are equal, and below 0 at worst. NaN if they are too small."""
  side, least = min(original.shape[:2]), metrics.SSIMULACRA2_SIDE
  if side < least:
    return math.nan
  # The last scale is the first that is smaller than that.
  scales = min(2 + int(math.log2((side - 1) / (least - 1))), _SCALES)
  counted, total = weights(scales), 0.
  pair = [original, decoded]
  for scale in range(scales):
    terms = [term for term in counted if term.scale == scale]
    means, pair = _scan(pair, terms)
    total += sum(counted[term] * mean ** (1 / term.power)
                 for term, mean in zip(terms, means, strict=True))
  total *= .9562382616834844
  total *= 2.326765642916932 + total * (6.248496625763138e-5 * total - .020884521182843837)
  return 100 - 10 * total ** .6276336467831387


def _scan(pair: Sequence[np.ndarray], terms: Sequence[Term]) -> tuple[np.ndarray, list[np.ndarray]]:
  """The mean of each term's powers, and the pair at half the size. Tiles bound the memory."""
  height, width, _ = pair[0].shape
  channels = sorted({term.channel for term in terms})
  halves = [np.empty([-(-height // 2), -(-width // 2), 3], np.float32) for _ in pair]

  def sums(box: tuple[int, int, int, int]) -> list[float]:
    top, left, bottom, right = box
    row, column = max(top - FOLD, 0), max(left - FOLD, 0)
    inner = np.s_[:, top - row:bottom - row, left - column:right - column]
    lights = [tf.cast(each[None, row:bottom + FOLD, column:right + FOLD], tf.float32)
              for each in pair]
    if pair[0].dtype == np.uint8:
      lights = list(map(linear, lights))
    for half, light in zip(halves, lights, strict=True):
      half[top // 2:-(-bottom // 2), left // 2:-(-right // 2)] = halved(light[inner])[0]
    if not terms:
      return []
    inside = np.ones([*lights[0].shape[:3], 1], np.float32)
    own = np.zeros_like(inside)
    own[inner] = 1
    original = Original.of(planes(lights[0], channels), folded(inside), shrinks=False)
    maps, counts = original.maps(planes(lights[1], channels)), folded(own)[:, 0]
    return [float(tf.reduce_sum(
        raised(maps[term.flaw][:, channels.index(term.channel)], term.power) * counts))
            for term in terms]

  return np.sum(devices.each(sums, tiles.boxes(height, width)), 0) / (height * width), halves


def linear(pixels: tf.Tensor) -> tf.Tensor:
  """From sRGB in 0..255 to light in 0..1."""
  # A `tf.where` between the line and the curve would take a third of a measure's time.
  past = pixels * (1 / 255) - _KNEE
  above = tf.nn.relu(past)
  return _power((above + (_KNEE + .055)) * (1 / 1.055), 2.4) + (past - above) * (1 / 12.92)


def halved(images: tf.Tensor) -> tf.Tensor:
  return tf.nn.avg_pool2d(images, 2, 2, "SAME")


def planes(light: tf.Tensor, channels: Sequence[int]) -> tf.Tensor:
  """Some of X, Y and B, folded."""
  mixing = _TO_CHANNELS[list(channels)]
  used = mixing.any(0)
  cones = _mixed(_TO_CONES[used], folded(light)) + _DARKNESS
  return _mixed(mixing[:, used], _power(cones, 1 / 3)) + _OFFSETS[list(channels), None, None, None]


def slopes(pixels: tf.Tensor) -> tf.Tensor:
  """How X, Y and B follow the sRGB values near these, as `[..., channel, colour]`."""
  light = linear(pixels)
  by_pixel = linear(pixels + .5) - linear(pixels - .5)
  by_cone = _power(tf.tensordot(light, _TO_CONES.T, 1) + _DARKNESS, -2 / 3) / 3
  chain = np.einsum("ck,kr->kcr", _TO_CHANNELS, _TO_CONES)
  return tf.tensordot(by_cone, chain, 1) * by_pixel[..., None, :]


def folded(images: tf.Tensor) -> tf.Tensor:
  """As `[batch, channels, rows, columns, FOLD ** 2]`, with zeros past the edge."""
  size, channels = tf.shape(images)[1:3], images.shape[-1]
  padded = tf.pad(images, [[0, 0], [0, -size[0] % FOLD], [0, -size[1] % FOLD], [0, 0]])
  rows, columns = tf.unstack(-(-size // FOLD))
  squares = tf.transpose(tf.reshape(padded, [-1, rows, FOLD, columns, FOLD * channels]),
                         [0, 1, 3, 2, 4])
  flat = tf.transpose(tf.reshape(squares, [-1, rows * columns * FOLD ** 2, channels]), [0, 2, 1])
  return tf.reshape(flat, [-1, channels, rows, columns, FOLD ** 2])


def blurred(values: tf.Tensor) -> tf.Tensor:
  """The means of folded planes under the window, with zeros past the edge."""
  shape = tf.shape(values)
  flat = tf.reshape(values, [-1, shape[2], shape[3], FOLD ** 2])
  return tf.ensure_shape(tf.reshape(tf.nn.conv2d(flat, _window(), 1, "SAME"), shape), values.shape)


def raised(values: tf.Tensor, power: int) -> tf.Tensor:
  return values if power == 1 else tf.square(tf.square(values))


class Original(NamedTuple):
  """What the maps need of the original at one scale. All of it is folded.

  Attributes:
    values: The planes.
    inside: 1 where they count, and otherwise 0.
    gain: The factor on a window's sum that makes it a mean.
    mean: Under each window.
    contrast: What a window's variance of errors is divided by, while those are small.
  """

  values: tf.Tensor
  inside: tf.Tensor
  gain: tf.Tensor
  mean: tf.Tensor
  contrast: tf.Tensor

  @classmethod
  def of(cls, values: tf.Tensor, inside: tf.Tensor, shrinks: bool) -> "Original":
    """Unless the window `shrinks` at an edge, it sees zeros there, and overlooks errors."""
    values *= inside
    gain = inside / tf.maximum(blurred(inside), 1e-3) if shrinks else inside
    mean = blurred(values) * gain
    variance = tf.nn.relu(blurred(tf.square(values)) * gain - tf.square(mean))
    return cls(values, inside, gain, mean, 2 * variance + _CONTRAST_FLOOR)

  def maps(self, values: tf.Tensor) -> dict[Flaw, tf.Tensor]:
    # In terms of the errors, which keeps small ones precise in float32.
    errors = (values - self.values) * self.inside
    shift, energy, growth = (blurred(each) * self.gain for each in (
        errors, tf.square(errors), errors * (values + self.values)))
    squared_shift = tf.square(shift)
    loss = (energy - squared_shift) / (self.contrast + growth - shift * (2 * self.mean + shift))
    edges = self.values - self.mean
    sharpening = (1 + tf.abs(edges + errors - shift)) / (1 + tf.abs(edges)) - 1
    return {Flaw.DISSIMILARITY: tf.nn.relu(loss + squared_shift * (1 - loss)),
            Flaw.RINGING: tf.nn.relu(sharpening), Flaw.BLUR: tf.nn.relu(-sharpening)}


def _mixed(matrix: np.ndarray, values: tf.Tensor) -> tf.Tensor:
  shape = tf.shape(values)
  flat = tf.matmul(matrix, tf.reshape(values, [shape[0], matrix.shape[1], -1]))
  return tf.reshape(flat, [-1, len(matrix), shape[2], shape[3], FOLD ** 2])


def _power(values: tf.Tensor, exponent: float) -> tf.Tensor:
  """Several times as quick as `tf.pow`."""
  return tf.exp(tf.math.log(values) * exponent)


@functools.cache
def _window() -> np.ndarray:
  places = np.arange(-FOLD, 2 * FOLD).reshape(3, FOLD, 1)
  taps = np.pad(_TAPS, (0, FOLD))[np.abs(places - np.arange(FOLD))]
  return np.einsum("aik,bjl->abijkl", taps, taps).reshape(3, 3, FOLD ** 2, -1).astype(np.float32)
