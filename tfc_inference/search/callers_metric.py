"""A measure made of a caller's function."""

import dataclasses
from typing import Any

import numpy as np
import tensorflow as tf

from tfc_inference import errors, options
from tfc_inference.search import distortion


@dataclasses.dataclass(frozen=True)
class CallersMeasure(distortion.Measure):
  """What the function says of the decoded picture, less what it says of the original.

  The function may look at all of a picture, so it gets one whole picture at a time.
  """

  function: options.Metric
  is_local = False

  def reference(self, originals: tf.Tensor, weights: tf.Tensor, mix: Any = ()) -> Any:
    weights = distortion.for_each_pixel(weights, originals)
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
