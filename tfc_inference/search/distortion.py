"""What the search counts as error. A measure is a small part given to the one loop."""

import abc
import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from tfc_inference import errors, options
from tfc_inference.images import metrics
from tfc_inference.search import interface
from tfc_inference.tf_runtime import determinism, tf

# The constants of Wang, Simoncelli and Bovik (2003).
_SCALE_POWERS = (.0448, .2856, .3001, .2363, .1333)
_WINDOW_DEVIATION = 1.5
_WINDOW_REACH = 6
_LUMINANCE_FLOOR, _CONTRAST_FLOOR = (.01 * 255) ** 2, (.03 * 255) ** 2


class Measure(abc.ABC):
  """Pixels are floats in 0..255. Weights are `[batch]`, or broadcast to the pixels of a colour.

  A measure has one term or several, and each has a lambda of its own.

  A small change to the pixels under one position of y raises the measure by about the sum,
  over some bands of frequencies, of its energy in the band times the band's sensitivity there.

  Attributes:
    name: The user's word for it.
    usual_size: About how large its first term is beside the squared error of the same picture.
    lambda_scale: The factor on lambda by which a search's quantization step is chosen. The search
      can spend less than the step suggests but hardly more, so the step follows the pixels that
      count most.
    least_detail: What the finest channels must gain in squared steps, for each bit that the others
      take, to be worth a search under it.
    is_local: Whether it is a sum over parts of the picture, and has sensitivities.
  """

  name: str
  usual_size = lambda_scale = 1.
  least_detail = 0.
  is_local = True

  def swings(self, model: interface.Model) -> bool:
    """Whether its sensitivities are so far off that a search in long strides overshoots."""
    return False

  def reference(self, originals: tf.Tensor, weights: tf.Tensor, mix: Any = ()) -> Any:
    """All that does not depend on the decoded pixels. A search makes it once for many steps.

    `mix` is that of `objectives.Inputs`, and only a search has one.
    """
    return originals, weights

  @abc.abstractmethod
  def terms(self, pixels: tf.Tensor, reference: Any) -> tf.Tensor:
    """Weighted sums as `[batch, terms]`. Those of tiles add up to those of the whole."""

  def exchange_rates(self, errors: np.ndarray, squared: float) -> np.ndarray:
    """How much squared error a unit of each term is worth, near an unrefined picture.

    They give a quality about the size that it has under squared error.

    Args:
      errors: That picture's terms, for each pixel.
      squared: Its squared error, likewise.
    """
    return np.ones(1)

  def sensitivities(self, reference: Any, mix: tf.Tensor) -> tf.Tensor:
    """As `[batch, rows, columns, bands]`, for the positions of y that the pixels lie under."""
    raise NotImplementedError

  def energies(self, model: interface.Model, channels: int) -> tf.Tensor:
    """Of a change of length one along each channel of y, as `[bands, channels]`."""
    raise NotImplementedError


class _SquaredError(Measure):

  name = "mse"

  def __call__(self, pixels: tf.Tensor, originals: tf.Tensor, weights: tf.Tensor) -> tf.Tensor:
    squares = tf.math.squared_difference(pixels, originals)
    if weights.shape.rank == 1:
      return tf.reduce_sum(squares, [1, 2, 3]) * weights / 3
    return tf.reduce_sum(squares * weights, [1, 2, 3]) / 3

  def terms(self, pixels: tf.Tensor, reference: Any) -> tf.Tensor:
    return self(pixels, *reference)[:, None]

  def sensitivities(self, reference: Any, mix: tf.Tensor) -> tf.Tensor:
    originals, weights = reference
    return tf.nn.avg_pool2d(for_each_pixel(weights, originals), interface.STRIDE, interface.STRIDE,
                            "SAME") / 3

  def energies(self, model: interface.Model, channels: int) -> tf.Tensor:
    return tf.ones([1, channels])


class _Dissimilarity(Measure):
  """One minus MS-SSIM, to first order. Its bands are the five scales.

  Its windows shrink at the edges, so it works on an image of any size.
  """

  name = "ms-ssim"
  usual_size = 1e-3
  lambda_scale = 1.6

  def swings(self, model: interface.Model) -> bool:
    """The other models do as well or better in long strides."""
    return model.has_post_filter

  def reference(self, originals: tf.Tensor, weights: tf.Tensor, mix: Any = ()) -> Any:
    return originals, for_each_pixel(weights, originals)

  def terms(self, pixels: tf.Tensor, reference: Any) -> tf.Tensor:
    originals, weights = reference
    # Variances are differences of large sums, which centred pixels keep precise.
    pair = tf.concat([originals, tf.where(weights > 0, pixels, originals)], -1) - 128
    total = tf.constant(0.)
    for scale, (planes, shares) in enumerate(_scales(pair, weights)):
      x, y = tf.split(planes, 2, 1)
      mean_x, mean_y, energy, error = tf.split(_local_means(
          tf.concat([planes, tf.square(x) + tf.square(y), tf.square(x - y)], 1)), 4, 1)
      shift = tf.square(mean_x - mean_y)
      loss = (error - shift) / (energy - tf.square(mean_x) - tf.square(mean_y) + _CONTRAST_FLOOR)
      if scale == len(_SCALE_POWERS) - 1:
        loss += shift / (tf.square(mean_x + 128) + tf.square(mean_y + 128) + _LUMINANCE_FLOOR)
      total += tf.reduce_sum(loss * shares, [1, 2, 3])
    return total[:, None]

  def exchange_rates(self, errors: np.ndarray, squared: float) -> np.ndarray:
    return 1.1 * (squared + .01) / (errors + 1e-5)

  def sensitivities(self, reference: Any, mix: tf.Tensor) -> tf.Tensor:
    originals, weights = reference
    size, bands = -(-tf.shape(originals)[1:3] // interface.STRIDE), []
    for scale, (x, shares) in enumerate(_scales(originals - 128, weights)):
      mean, energy = tf.split(_local_means(tf.concat([x, tf.square(x)], 1)), 2, 1)
      band = tf.reduce_mean(shares / (2 * (energy - tf.square(mean)) + _CONTRAST_FLOOR), 1, True)
      spacing = 2 << scale
      while spacing < interface.STRIDE:
        band, spacing = _halved(band), 2 * spacing
      for axis in (2, 3):
        band = tf.gather(band, tf.range(size[axis - 2]) * interface.STRIDE // spacing, axis=axis)
      bands.append(band[:, 0])
    return tf.stack(bands, -1)

  def energies(self, model: interface.Model, channels: int) -> tf.Tensor:
    changes, bands = model.footprints(channels), []
    for planes, _ in _scales(changes, changes[:1, ..., :1]):
      x = tf.pad(planes, [[0, 0]] * 2 + [[_WINDOW_REACH] * 2] * 2)
      bands.append(tf.reduce_sum(_local_means(x * x) - _local_means(x) ** 2, [1, 2, 3]))
    return tf.stack(bands)


squared_error, dissimilarity = _SquaredError(), _Dissimilarity()


def clipped(pixels: tf.Tensor) -> tf.Tensor:
  """As the decoder leaves them, so that an overshoot costs nothing more. Gradients pass through."""
  return pixels - tf.stop_gradient(pixels - tf.clip_by_value(pixels, 0., 255.))


def for_each_pixel(weights: tf.Tensor, like: tf.Tensor) -> tf.Tensor:
  if weights.shape.rank == 1:
    weights = weights[:, None, None, None]
  return weights * tf.ones_like(like[..., :1])


def _scales(images: tf.Tensor, weights: tf.Tensor) -> Iterator[tuple[tf.Tensor, tf.Tensor]]:
  """Each scale's planes, and how much each of its windows counts for a colour."""
  planes, weights = (tf.transpose(each, [0, 3, 1, 2]) for each in (images, weights))
  for power in _SCALE_POWERS:
    weights = _summed(weights)
    yield planes, power / 3 * weights
    planes = _halved(planes)


def _local_means(planes: tf.Tensor) -> tf.Tensor:
  """Gaussian windows around every second pixel, which is as good as all for a quarter the time."""
  for _ in range(2):
    length = tf.shape(planes)[3]
    places = tf.cast(tf.range(length), tf.float32)
    distances = (places[:, None] - places[::2] - .5) / _WINDOW_DEVIATION
    windows = tf.where(tf.abs(distances) < 4, tf.exp(-tf.minimum(distances ** 2, 16) / 2), 0.)
    rows = tf.reshape(planes, [-1, length]) @ (windows / tf.reduce_sum(windows, 0))
    planes = tf.transpose(
        tf.reshape(rows, tf.concat([tf.shape(planes)[:3], [-1]], 0)), [0, 1, 3, 2])
  return planes


def _summed(planes: tf.Tensor) -> tf.Tensor:
  """Sums of two by two."""
  batch, channels, rows, columns = tf.unstack(tf.shape(planes))
  even = tf.pad(planes, [[0, 0], [0, 0], [0, rows % 2], [0, columns % 2]])
  return tf.reduce_sum(
      tf.reshape(even, [batch, channels, (rows + 1) // 2, 2, (columns + 1) // 2, 2]), [3, 5])


def _halved(planes: tf.Tensor) -> tf.Tensor:
  return _summed(planes) / _summed(tf.ones_like(planes[:1, :1]))


@dataclasses.dataclass(frozen=True)
class CallersMeasure(Measure):
  """What the function says of the decoded picture, less what it says of the original.

  The function may look at all of a picture, so it gets one whole picture at a time.
  """

  function: options.Metric
  is_local = False

  def reference(self, originals: tf.Tensor, weights: tf.Tensor, mix: Any = ()) -> Any:
    weights = for_each_pixel(weights, originals)
    heaviest = tf.reduce_max(weights)
    return (originals, tf.sqrt(tf.math.divide_no_nan(weights, heaviest)),
            heaviest * tf.cast(tf.size(weights), tf.float32), self._mean(originals, originals))

  def terms(self, pixels: tf.Tensor, reference: Any) -> tf.Tensor:
    originals, shares, total_weight, floor = reference
    # The function takes no weights, so it is shown less of an error that counts less.
    loss = self._mean(originals + shares * (pixels - originals), originals)
    return tf.reshape((loss - floor) * total_weight, [1, 1])

  def exchange_rates(self, errors: np.ndarray, squared: float) -> np.ndarray:
    return (squared + .01) / (np.abs(errors) if errors.any() else np.ones(1))

  @determinism.where_possible
  def check(self, rgb: np.ndarray) -> None:
    """Calls the function outside a graph, where it can build its layers and fail plainly."""
    originals = tf.cast(rgb[None], tf.float32)
    pixels = tf.abs(originals - 1)
    with tf.GradientTape() as tape:
      tape.watch(pixels)
      loss = self._mean(pixels, originals)
    if tape.gradient(loss, pixels) is None:
      raise errors.Error("the metric has no gradient; compute it from its first argument with "
                         "TensorFlow's operations")
    if not np.isfinite([loss, self._mean(originals, originals)]).all():
      raise errors.Error("the metric is not finite near the original; give an error that is "
                         "least there, and not a score such as PSNR")

  def _mean(self, pixels: tf.Tensor, originals: tf.Tensor) -> tf.Tensor:
    loss = self.function(pixels, originals)
    if not tf.is_tensor(loss):
      raise errors.Error(f"the metric returned a {type(loss).__name__}; return a tensor")
    return tf.reduce_mean(tf.cast(loss, tf.float32))


def msssim(original: np.ndarray, decoded: np.ndarray) -> float:
  """MS-SSIM of uint8 RGB as it is reported: NaN for a small image, and by tiles for a large one."""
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
