"""A measure of perceived quality: SSIMULACRA2's errors, with enough squared error to stay sharp.

`benchmarks/perceptual.py scores` tunes the numbers, on photos set aside from the training data.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from tfc_inference.search import distortion, interface, ssimulacra2
from tfc_inference.tf_runtime import tf

# The lighter terms would cost time, and hardly move the score.
_TERMS = {term: weight for term, weight in ssimulacra2.weights().items() if weight > 1.5}
_WEIGHTS, _POWERS = np.array([*_TERMS.values()], "f"), np.array([term.power for term in _TERMS])
_CHANNELS = [sorted({term.channel for term in _TERMS if term.scale == scale})
             for scale in range(1 + max(term.scale for term in _TERMS))]
# What squared error and SSIMULACRA2's errors each cost, beside what squared error costs alone.
# More of the first gives PSNR and sharp texture, and more of the second the score. Together they
# keep a quality at its size.
_SQUARED_WEIGHT, _PERCEIVED_WEIGHT = .57, 1.02
# The share of an unrefined picture's 4-norm that a search is expected to leave. No norm is taken
# to be below the second share of all errors: a nearly flawless channel would make any error so
# dear that the search swings.
_EXPECTED_NORM, _LEAST_SHARE = .8, .08
# Past this many times its norm, a fourth power goes on as a line. Higher follows the score more
# closely, and makes the search swing.
_STEEPEST = 1.6


class _Reference(NamedTuple):
  """The originals and their weights, and for each scale what is known and how much it counts.

  `norms` are those that the search expects of each term. Outside a search there are none.
  """

  originals: tf.Tensor
  weights: tf.Tensor
  known: list[ssimulacra2.Original]
  shares: list[tf.Tensor]
  norms: list[tf.Tensor]


class _Perceptual(distortion.Measure):
  """Its first term is the squared error. The others are sums of SSIMULACRA2's maps.

  A 4-norm is no sum over tiles, so its term is the sum of fourth powers, and `exchange_rates`
  gives that the norm's slope. Windows shrink at edges, so tiles meet without a seam.

  The bands are the squared error, and each scale's detail and mean for each pair of colours.
  """

  name = "perceptual"
  lambda_scale = 1.2
  least_detail = .005

  def swings(self, model: interface.Model) -> bool:
    """Neighbouring pixels may count very differently."""
    return True

  def reference(self, originals: tf.Tensor, weights: tf.Tensor, mix: Any = ()) -> _Reference:
    known, shares, norms = [], [], []
    share = distortion.for_each_pixel(weights, originals)
    for scale, planes in enumerate(_planes(originals)):
      folded = ssimulacra2.folded(share)
      known.append(ssimulacra2.Original.of(planes, tf.sign(folded), shrinks=True))
      shares.append(folded[:, 0] * 4. ** scale)
      share = ssimulacra2.halved(share)
    if tf.is_tensor(mix):
      slopes = mix[:, 1:] / _WEIGHTS
      cubes = slopes[:, int(_POWERS.argmin()), None] / (4 * slopes)
      norms = tf.unstack(cubes[..., None, None, None] ** (1 / 3), len(_TERMS), 1)
    return _Reference(originals, weights, known, shares, norms)

  def terms(self, pixels: tf.Tensor, reference: _Reference) -> tf.Tensor:
    sums = [distortion.squared_error(pixels, reference.originals, reference.weights)]
    for index, (term, flaws) in enumerate(zip(_TERMS, _maps(pixels, reference), strict=True)):
      if term.power == 4 and reference.norms:
        bend = tf.stop_gradient(tf.minimum(flaws, _STEEPEST * reference.norms[index]))
        flaws = bend * tf.square(bend) * (4 * flaws - 3 * bend)
      else:
        flaws = ssimulacra2.raised(flaws, term.power)
      sums.append(tf.reduce_sum(flaws * reference.shares[term.scale], [1, 2, 3]))
    return tf.stack(sums, 1)

  def exchange_rates(self, errors: np.ndarray, squared: float) -> np.ndarray:
    norms = errors[1:] ** (1 / _POWERS)
    total = _WEIGHTS @ norms + .01
    expected = np.maximum(_EXPECTED_NORM * norms, _LEAST_SHARE * total / _WEIGHTS)
    slopes = _WEIGHTS / _POWERS * expected ** (1 - _POWERS)
    return np.array([_SQUARED_WEIGHT, *_PERCEIVED_WEIGHT * (squared + .01) / total * slopes])

  def sensitivities(self, reference: _Reference, mix: tf.Tensor) -> tf.Tensor:
    # For each scale and channel: half the second derivative of its edge terms, and the slope of
    # its other terms, where the flaws are about as large as expected.
    factors: dict[tuple[int, int], list[tf.Tensor]] = {}
    for index, (term, norm) in enumerate(zip(_TERMS, reference.norms, strict=True)):
      own = factors.setdefault((term.scale, term.channel), [0., 0.])
      lmbda = mix[:, 1 + index, None, None, None]
      if term.flaw == ssimulacra2.Flaw.DISSIMILARITY:
        own[1] += lmbda * (1 if term.power == 1 else 6 * norm ** 3)
      else:
        own[0] += lmbda * 6 * norm ** 2
    size = -(-tf.shape(reference.originals)[1:3] // interface.STRIDE)
    slopes = ssimulacra2.slopes(
        tf.nn.avg_pool2d(reference.originals, interface.STRIDE, interface.STRIDE, "SAME"))
    pairs = tf.reshape(slopes[..., None] * slopes[..., None, :], [-1, size[0], size[1], 3, 9])
    bands = [distortion.squared_error.sensitivities(reference[:2], mix)]
    for scale, (known, share) in enumerate(zip(reference.known, reference.shares, strict=True)):
      plain, details, means = _by_position(share, scale, size), [], []
      for place, channel in enumerate(_CHANNELS[scale]):
        (edges, slope), colours = factors[scale, channel], pairs[..., channel, :]
        masked = _by_position(share / known.contrast[:, place], scale, size)
        details.append((edges * plain + slope * masked) * colours)
        means.append(slope * plain * colours)
      bands += [tf.add_n(details), tf.add_n(means)]
    return tf.concat(bands, -1)

  def energies(self, model: interface.Model, channels: int) -> tf.Tensor:
    changes, bands = model.footprints(channels), [tf.ones([1, channels])]
    for _ in _CHANNELS:
      values = ssimulacra2.folded(tf.pad(changes, [[0, 0], *[[ssimulacra2.FOLD] * 2] * 2, [0, 0]]))
      flats = (tf.reshape(each, [channels, 3, -1])
               for each in (values, ssimulacra2.blurred(values)))
      whole, mean = (tf.reshape(tf.matmul(each, each, transpose_b=True), [-1, 9]) for each in flats)
      bands += [tf.transpose(whole - mean), tf.transpose(mean)]
      changes = ssimulacra2.halved(changes)
    return tf.concat(bands, 0)


def _planes(pixels: tf.Tensor) -> Iterator[tf.Tensor]:
  light = ssimulacra2.linear(pixels)
  for channels in _CHANNELS:
    yield ssimulacra2.planes(light, channels)
    light = ssimulacra2.halved(light)


def _maps(pixels: tf.Tensor, reference: _Reference) -> list[tf.Tensor]:
  # Unlike squared error, these maps could push a clipped pixel further out for ever.
  pixels = 255 - tf.nn.relu(255 - tf.nn.relu(pixels))
  if reference.weights.shape.rank > 1:
    pixels = reference.originals + tf.sign(reference.weights) * (pixels - reference.originals)
  scales = [{flaw: tf.unstack(values, axis=1) for flaw, values in known.maps(planes).items()}
            for known, planes in zip(reference.known, _planes(pixels), strict=True)]
  return [scales[term.scale][term.flaw][_CHANNELS[term.scale].index(term.channel)]
          for term in _TERMS]


def _by_position(folded: tf.Tensor, scale: int, size: tf.Tensor) -> tf.Tensor:
  """The mean of one plane under each position of y."""
  side = interface.STRIDE >> scale
  plane = tf.nn.avg_pool2d(tf.nn.depth_to_space(folded, ssimulacra2.FOLD), side, side, "SAME")
  return plane[:, :size[0], :size[1]]


measure = _Perceptual()
