"""What the user cares about in a picture: which pixels count, and by which measure."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from tfc_inference.encoder import legibility, regions, samples
from tfc_inference.format import extras as extras_lib
from tfc_inference.format import webp
from tfc_inference.images import hdr, metrics, pictures
from tfc_inference.networks import tiles
from tfc_inference.options import Options
from tfc_inference.search import distortion, methods, perceptual, ssimulacra2
from tfc_inference.tf_runtime import devices, tf

# How closely the quantization step follows the pixels that count most: see `Measure.lambda_scale`.
_IMPORTANCE_POWER = .9
# SSIMULACRA2's own program gives the worse score of a transparent picture on these two grays.
_BACKGROUNDS = (26, 230)
# The decoder clips, so white comes back exactly if the search aims a little past it. Aiming further
# gives more exact pixels near an edge, for more bits.
_CLIP_MARGIN = 3.


@dataclasses.dataclass(frozen=True)
class Layer:
  """Pixels and their WebP. With alpha, they cover only part of a picture."""

  pixels: np.ndarray
  stream: bytes

  def over(self, rgb: np.ndarray) -> np.ndarray:
    return self.pixels if self.pixels.shape[2] == 3 else webp.laid_over(self.pixels, rgb)


@dataclasses.dataclass(frozen=True)
class WeightedImage:
  """One picture to code.

  Attributes:
    source: As the user gave it.
    picture: The same, with cheap colours where nobody can see them.
    extras: What its lossy files carry besides its colours.
    opacity: None, or how much of each pixel is seen, in 0..1.
    weights: None, or how much each pixel's error counts.
    measure: Of that error.
    lambda_scale: The factor on lambda by which a search's quantization step is chosen.
    is_scored: Whether each of its files needs a score of SSIMULACRA2.
    is_for_viewing: Whether flat patches, faint marks and backdrops of any colour must survive.
    may_lose_alpha: Whether soft alpha may be coded with loss.
    wants_grain: Whether grain takes the place of the texture that is lost.
    is_evened: Whether its lambda follows how good it looks.
    hdr_gain: How many times as large its squared error looks as that of an sRGB image.
    alpha_loss: Of alpha in `extras`: its `alpha_mse`, and what that costs in bits per pixel.
    overlay: What will lie over the picture of its latents.
    pure: None, or the pure white and black that they should get exactly.
  """

  source: pictures.Picture
  picture: pictures.Picture
  extras: bytes
  opacity: np.ndarray | None
  weights: np.ndarray | None
  measure: distortion.Measure
  lambda_scale: float
  is_scored: bool = False
  is_for_viewing: bool = False
  may_lose_alpha: bool = False
  wants_grain: bool = False
  is_evened: bool = False
  hdr_gain: float = 1.
  alpha_loss: tuple[float, float] = (0., 0.)
  overlay: Layer | None = None
  pure: np.ndarray | None = None

  @classmethod
  def of(cls, source: pictures.Picture, options: Options) -> "WeightedImage":
    picture, alpha, opacity = source, source.alpha, None
    if alpha is not None and not (options.exact_hidden or options.lossless) and alpha.min() < 255:
      opacity = alpha / np.float32(255)
      colours = metrics.without_hidden(source.pixels[..., :-1], alpha > 0)
      picture = dataclasses.replace(source, pixels=np.dstack([colours, alpha]))
    measure = methods.measure_of(options)
    if isinstance(measure, distortion.CallersMeasure):
      measure.check(picture.rgb)
    weights, lambda_scale, hdr_gain = opacity, measure.lambda_scale, 1.
    mask = None if options.importance is None else metrics.fitted_mask(options.importance, source)
    if options.is_for_viewing and not options.lossless and hdr.is_hdr(picture.colour):
      gains = hdr.error_gains(picture.rgb, picture.colour)
      mask, hdr_gain = gains if mask is None else gains * mask, float(np.sqrt(gains).mean() ** 2)
    if mask is not None:
      importance = metrics.importance_weights(mask)
      weights = importance if opacity is None else importance * opacity
      lambda_scale *= float(np.mean(importance ** 2) / importance.mean()) ** _IMPORTANCE_POWER
    is_perceptual = measure is perceptual.measure
    return cls(source, picture, extras_lib.describe(picture), opacity, weights, measure,
               lambda_scale, is_scored=options.target_ssimulacra2 is not None,
               is_for_viewing=options.is_for_viewing,
               may_lose_alpha=not (options.exact_alpha or options.lossless),
               wants_grain=is_perceptual and options.grain,
               is_evened=is_perceptual and options.lmbda is None, hdr_gain=hdr_gain)

  def under(self, overlay: Layer) -> "WeightedImage":
    return dataclasses.replace(self, overlay=overlay)

  def sample(self, patches: samples.Sample | None) -> "WeightedImage | None":
    """Returns these patches of what the latents must code, if they can stand in for all of it."""
    if not (patches and self.measure.is_local):
      return None
    rgb, weights = self.for_latents
    picture = pictures.Picture(patches.cut(rgb), self.picture.colour)
    opacity, weights = (None if each is None else patches.cut(each)
                        for each in (self.opacity, weights))
    if weights is not None and not weights.any():
      return None
    return dataclasses.replace(self, source=picture, picture=picture, extras=b"", opacity=opacity,
                               weights=weights, is_scored=False, alpha_loss=(0., 0.), overlay=None,
                               pure=None)

  def over(self, rgb: np.ndarray) -> np.ndarray:
    """The whole picture, from that of the latents."""
    return self.overlay.over(rgb) if self.overlay else rgb

  def with_pure_areas(self) -> "WeightedImage":
    mask = None if self.overlay or not self.is_partly_flat else regions.backdrops(self.picture.rgb,
                                                                                  1)
    return self if mask is None else dataclasses.replace(self, pure=mask)

  @property
  def clip_margin(self) -> np.ndarray | None:
    if self.pure is None:
      return None
    return self.pure * np.where(self.picture.rgb[..., 0],
                                *np.array([_CLIP_MARGIN, -_CLIP_MARGIN], "f"))

  @functools.cached_property
  def is_partly_flat(self) -> bool:
    return regions.is_partly_flat(self.picture.rgb)

  @functools.cached_property
  def backdrop_colours(self) -> Sequence[int]:
    """The `regions.keys` of the colours whose large flat areas should come back exactly."""
    if not self.is_for_viewing:
      return regions.PURE
    return regions.backdrop_colours(self.picture.rgb * self.is_solid[..., None])

  @functools.cached_property
  def limits(self) -> legibility.Limits | None:
    if not self.is_for_viewing:
      return None
    return legibility.Limits.of(self.picture.rgb, self.weights_within(self.is_solid) > 0)

  @property
  def is_solid(self) -> np.ndarray:
    """Where a pixel's own colour shows more than what is behind it."""
    return np.ones(self.picture.size, bool) if self.opacity is None else self.opacity > .5

  @functools.cached_property
  def for_latents(self) -> tuple[np.ndarray, np.ndarray | None]:
    """The RGB pixels that they must code, and the weights of those."""
    if self.overlay is None:
      return self.picture.rgb, self.weights
    visible = self.overlay.pixels[..., 3] == 0
    return metrics.without_hidden(self.picture.rgb, visible), self.weights_within(visible)

  def weights_within(self, mask: np.ndarray) -> np.ndarray:
    return mask * (np.float32(1) if self.weights is None else self.weights)

  def mse(self, decoded: np.ndarray, alpha_mse: float = 0.) -> float:
    """The figure to report: the squared error of what is seen."""
    if alpha_mse and self.opacity is not None:
      alpha_mse /= float(self.opacity.mean())
    return metrics.mse(self.picture.rgb, decoded, self.opacity) + alpha_mse

  def alpha_mse(self, decoded: np.ndarray) -> float:
    """The squared error that uint8 alpha adds to the image, as the mean on black and on white."""
    shares = np.square(np.arange(256, dtype=np.float32) / 255)
    gains = sum((shares + shares[::-1])[plane]
                for plane in np.moveaxis(self.picture.rgb, -1, 0)) / 6
    return float(
        np.mean(gains * np.square(decoded.astype(np.float32) - self.picture.pixels[..., -1])))

  def ssimulacra2(self, decoded: np.ndarray) -> float:
    backgrounds = _BACKGROUNDS[:1] if self.opacity is None else _BACKGROUNDS
    return min(ssimulacra2.score(*self.seen(decoded, gray)) for gray in backgrounds)

  def seen(self, decoded: np.ndarray, gray: int = 128) -> tuple[np.ndarray, np.ndarray]:
    """The original and `decoded` as they look on gray, for a figure that takes no weights."""
    def shown(rgb: np.ndarray) -> np.ndarray:
      if self.is_for_viewing and hdr.is_hdr(self.picture.colour):
        rgb = hdr.tone_mapped(pictures.Picture(rgb, self.picture.colour)).rgb
      if self.opacity is None:
        return rgb
      return np.rint(gray + self.opacity[..., None] * (rgb - np.float32(gray))).astype(np.uint8)

    return shown(self.picture.rgb), shown(decoded)

  def error(self, decoded: np.ndarray, measure: distortion.Measure | None = None) -> np.ndarray:
    """The weighted terms of the measure, for each pixel of the picture."""
    own, (height, width) = measure or self.measure, self.picture.size

    def of_tile(corners: tuple[int, int, int, int]) -> np.ndarray:
      top, left, bottom, right = corners
      box = None, slice(top, bottom), slice(left, right)
      weights = tf.ones([1]) if self.weights is None else tf.constant(self.weights[box][..., None])
      reference = own.reference(tf.cast(rgb[box], tf.float32), weights)
      return np.asarray(own.terms(tf.cast(decoded[box], tf.float32), reference), float)[0]

    rgb = self.picture.rgb
    boxes = tiles.boxes(height, width) if own.is_local else [(0, 0, height, width)]
    return np.sum(devices.each(of_tile, boxes), 0) / (height * width)

  def exchange_rates(self, decoded: np.ndarray) -> np.ndarray:
    """How much squared error a unit of each term is worth, near this unrefined picture."""
    squared, = self.error(decoded, distortion.squared_error)
    return self.measure.exchange_rates(self.error(decoded), squared)

  def lossless_forms(self) -> list[pictures.Picture]:
    """Pictures that look exactly like the source."""
    if self.opacity is None or self.opacity.all():
      return [self.source]
    blanked = self.source.pixels * (self.opacity > 0)[..., None]
    return [dataclasses.replace(self.source, pixels=blanked), self.source]
