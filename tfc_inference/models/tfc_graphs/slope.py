"""Estimates the lambda that a model was trained for, from the model itself.

Training balances the quantization step: a slightly larger one would save as many bits as the
added error is worth. So lambda is the ratio of the two slopes with respect to the step.
"""

import functools
import math

import numpy as np
from PIL import Image, ImageDraw

from tfc_inference.search import interface, rounding
from tfc_inference.tf_runtime import tf

SIZE = 256, 256
_LIMITS = 1e-5, 10.
_ENOUGH_VALUES = 20


def sample(height: int, width: int) -> np.ndarray:
  """A made-up RGB image with the edges and the spectrum of a photo."""
  return np.pad(_discs(), [(0, height), (0, width), (0, 0)], "symmetric")[:height, :width]


@functools.cache
def _discs() -> np.ndarray:
  """The dead leaves model: discs of all sizes that hide each other."""
  random, side = np.random.RandomState(0), 2 * SIZE[0]
  image = Image.new("RGB", (side, side), "gray")
  draw = ImageDraw.Draw(image)
  for _ in range(2500):
    (x, y), radius = random.uniform(0, side, 2), min(4 / math.sqrt(random.uniform()), side / 4)
    colour = np.clip(random.normal(120, 40) + random.normal(0, 12, 3), 0, 255).astype(int)
    draw.ellipse([x - radius, y - radius, x + radius, y + radius], tuple(colour.tolist()))
  return np.asarray(image.reduce(2))


def estimate(model: interface.Model, image: np.ndarray,
             rate_index: tf.Tensor | None = None) -> float:
  """To two digits."""
  rate_index = tf.constant(0) if rate_index is None else rate_index
  latents = model.analyze(tf.constant(image[None]), rate_index)
  synthesis, counts = model.synthesis(), []

  def picture(least: float) -> np.ndarray:
    """With the noise of rounding on the values that are at least this large."""
    def noisy(values: tf.Tensor, temperature: tf.Tensor, noise: rounding.Noise) -> tf.Tensor:
      is_large = tf.cast(tf.abs(values) >= least, tf.float32)
      counts.append(float(tf.reduce_sum(is_large)))
      return values + is_large * (noise.uniform(values) - .5)

    counts.clear()
    y_hat, _ = model.bottleneck(latents,
                                _ExactHyperLatents(noisy, tf.constant(0.), rounding.Noise(0)),
                                rate_index)
    return np.asarray(synthesis(y_hat, rate_index, None))[0, :len(image), :image.shape[1]]

  # Values that round to zero cost the same at any step. They count only if there are few others.
  clean, noisy = picture(math.inf), picture(.5)
  if sum(counts) < _ENOUGH_VALUES:
    noisy = picture(0.)
  # Twice the step saves a bit for each value, and makes four times the error.
  by_rate, by_error = sum(counts) / math.log(2), 2 * np.sum((noisy - clean) ** 2) / 3
  return float(f"{np.clip(by_rate / max(by_error, 1e-9), *_LIMITS):.2g}")


class _ExactHyperLatents(rounding.Quantizer):
  """The noise of hyper-latents is not the picture's."""

  def hyper(self, values: tf.Tensor) -> tf.Tensor:
    return tf.round(values)
