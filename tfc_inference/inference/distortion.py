"""What the search counts as error. A measure is a small part given to the one loop.

A measure takes float pixels and their originals in 0..255, and weights: `[batch]`, or
`[batch, height, width, 1]`. It returns a weighted sum for each image, so the sums of tiles add
up to that of the whole.
"""

from collections.abc import Callable

import tensorflow as tf

Measure = Callable[[tf.Tensor, tf.Tensor, tf.Tensor], tf.Tensor]
# The constants of Wang, Simoncelli and Bovik (2003).
_SCALE_POWERS = (.0448, .2856, .3001, .2363, .1333)
_WINDOW_DEVIATION = 1.5
_LUMINANCE_FLOOR, _CONTRAST_FLOOR = (.01 * 255) ** 2, (.03 * 255) ** 2


def squared_error(pixels: tf.Tensor, originals: tf.Tensor, weights: tf.Tensor) -> tf.Tensor:
  squares = tf.math.squared_difference(pixels, originals)
  if weights.shape.rank == 1:
    return tf.reduce_sum(squares, [1, 2, 3]) * weights / 3
  return tf.reduce_sum(squares * weights, [1, 2, 3]) / 3


def dissimilarity(pixels: tf.Tensor, originals: tf.Tensor, weights: tf.Tensor) -> tf.Tensor:
  """One minus MS-SSIM, to first order.

  Its windows shrink at the edges, so it works on an image of any size.
  """
  if weights.shape.rank == 1:
    weights = weights[:, None, None, None] * tf.ones_like(pixels[..., :1])
  pixels = tf.where(weights > 0, pixels, originals)
  # Variances are differences of large sums, which centred pixels keep precise.
  x, y, weights = (tf.transpose(image, [0, 3, 1, 2])
                   for image in (originals - 128, pixels - 128, weights))
  total = 0.
  for scale, power in enumerate(_SCALE_POWERS):
    if scale:
      x, y, weights = _halved(x), _halved(y), _summed(weights)
    mean_x, mean_y, energy, error = tf.split(_local_means(
        tf.concat([x, y, tf.square(x) + tf.square(y), tf.square(x - y)], 1)), 4, 1)
    shift = tf.square(mean_x - mean_y)
    loss = (error - shift) / (energy - tf.square(mean_x) - tf.square(mean_y) + _CONTRAST_FLOOR)
    if scale == len(_SCALE_POWERS) - 1:
      loss += shift / (tf.square(mean_x + 128) + tf.square(mean_y + 128) + _LUMINANCE_FLOOR)
    total += power * tf.reduce_sum(loss * _summed(weights), [1, 2, 3]) / 3
  return total


MEASURES: dict[str, Measure] = {"mse": squared_error, "ms-ssim": dissimilarity}
# About how large each is beside the squared error of the same picture.
USUAL_SIZES: dict[Measure, float] = {squared_error: 1., dissimilarity: 1e-3}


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
