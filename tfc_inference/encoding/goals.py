"""What the user cares about in a picture: which pixels count, and by which measure."""

import dataclasses

import numpy as np
import tensorflow as tf

from tfc_inference import options
from tfc_inference.imaging import masks, metrics, pictures
from tfc_inference.inference import distortion
from tfc_inference.networks import tiles

# One quantization step serves the whole picture. The search can spend less than the step
# suggests but hardly more, so the step follows the pixels that count most: see `fineness`.
_IMPORTANCE_POWER = .9
_MSSSIM_FINENESS = 1.6
# With this factor on MS-SSIM's price, a quality gives about the size that it has under MSE.
_MSSSIM_PRICE = 1.1


@dataclasses.dataclass(frozen=True)
class Goal:
  """One picture to code.

  Attributes:
    source: As the user gave it.
    picture: The same, with cheap colours where nobody can see them.
    opacity: None, or how much of each pixel is seen, in 0..1.
    weights: None, or how much each pixel's error counts.
    measure: Of that error.
    fineness: The factor on lambda by which a search's quantization step is chosen.
  """

  source: pictures.Picture
  picture: pictures.Picture
  opacity: np.ndarray | None
  weights: np.ndarray | None
  measure: distortion.Measure
  fineness: float

  @classmethod
  def of(cls, source: pictures.Picture, chosen: options.Options) -> "Goal":
    picture, alpha, opacity = source, source.alpha, None
    if alpha is not None and not chosen.exact_hidden and alpha.min() < 255:
      opacity = alpha / np.float32(255)
      colours = masks.without_hidden(source.pixels[..., :-1], alpha > 0)
      picture = dataclasses.replace(source, pixels=np.dstack([colours, alpha]))
    weights, fineness = opacity, _MSSSIM_FINENESS if chosen.metric == "ms-ssim" else 1.
    if chosen.importance is not None:
      importance = masks.normalized(masks.fitted(chosen.importance, source))
      weights = importance if opacity is None else importance * opacity
      fineness *= float(np.mean(importance ** 2) / importance.mean()) ** _IMPORTANCE_POWER
    return cls(source, picture, opacity, weights, distortion.MEASURES[chosen.metric or "mse"],
               fineness)

  def mse(self, decoded: np.ndarray) -> float:
    """The figure to report: the squared error of what is seen."""
    return metrics.mse(self.picture.rgb, decoded, self.opacity)

  def seen(self, decoded: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The original and `decoded` as they look on gray, for a figure that takes no weights."""
    if self.opacity is None:
      return self.picture.rgb, decoded
    shown = (np.rint(128 + self.opacity[..., None] * (rgb - np.float32(128))).astype(np.uint8)
             for rgb in (self.picture.rgb, decoded))
    return next(shown), next(shown)

  def error(self, decoded: np.ndarray, measure: distortion.Measure | None = None) -> float:
    """The weighted measure, for each pixel of the picture."""
    measure, rgb, total = measure or self.measure, self.picture.rgb, 0.
    for top, left, bottom, right in tiles.boxes(*self.picture.size):
      box = None, slice(top, bottom), slice(left, right)
      weights = tf.ones([1]) if self.weights is None else tf.constant(self.weights[box][..., None])
      total += float(measure(tf.cast(decoded[box], tf.float32), tf.cast(rgb[box], tf.float32),
                             weights)[0])
    return total / (rgb.size / 3)

  def exchange_rate(self, decoded: np.ndarray) -> float:
    """How much squared error a unit of the measure is worth, near this unrefined picture."""
    squared = self.error(decoded, distortion.squared_error)
    return _MSSSIM_PRICE * (squared + .01) / (self.error(decoded) + 1e-5)

  def lossless_forms(self) -> list[pictures.Picture]:
    """Pictures that look exactly like the source."""
    if self.opacity is None or self.opacity.all():
      return [self.source]
    blanked = self.source.pixels * (self.opacity > 0)[..., None]
    return [dataclasses.replace(self.source, pixels=blanked), self.source]
