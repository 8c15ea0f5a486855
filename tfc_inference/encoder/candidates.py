"""Makes the files that one image could become, and measures their size and their error."""

import contextlib
import dataclasses
import functools
import math

import numpy as np

from tfc_inference.encoder import samples, weighting
from tfc_inference.format import container, extras
from tfc_inference.images import metrics
from tfc_inference.networks import tiles
from tfc_inference.search import distortion, interface, tiled
from tfc_inference.system import threads
from tfc_inference.tf_runtime import tf

# The share of its bits that an unrefined file must gain from a colour rotation. The search makes up
# for part of a loss.
_WORTH_ADAPTING = .002
# Of the patches that stand in for a large image.
_SAMPLE_SIDE = 256


@dataclasses.dataclass(frozen=True)
class Candidate:
  """A file, and how far its image is from the original.

  Attributes:
    data: The file.
    bitstream: Its parts, or None for a file of one of TFC's models.
    free_bits: How many of its bits side information can fill. None without bits-back coding.
    pixels: How many the image has.
    mse: The squared error of what is seen, in levels of 0..255.
    error: `[terms]`: those of the distortion measure, weighted, for each pixel.
    alpha_cost: What the error in alpha costs, in bits per pixel.
    is_decoded: Whether these come from reading `data`, and not from its latents.
    score: Its SSIMULACRA2, if a target asks for that.
    rgb: The uint8 image that the figures are of, until `light` drops it.
  """

  data: bytes
  bitstream: container.Bitstream | None
  free_bits: int | None
  pixels: int
  mse: float
  error: np.ndarray = dataclasses.field(compare=False)
  alpha_cost: float
  is_decoded: bool
  score: float | None
  rgb: np.ndarray | None = dataclasses.field(default=None, compare=False, repr=False)

  def light(self) -> "Candidate":
    """For a file that is kept while others are made."""
    return dataclasses.replace(self, rgb=None)

  @property
  def bpp(self) -> float:
    return 8 * len(self.data) / self.pixels

  @property
  def psnr(self) -> float:
    return metrics.psnr(self.mse)

  def cost(self, lambdas: float | np.ndarray) -> float:
    """Rate plus lambda times distortion, in bits per pixel. Each term has a lambda of its own."""
    rate = self.bpp - (self.free_bits or 0) / self.pixels
    return rate + float(np.sum(lambdas * self.error)) + self.alpha_cost


@dataclasses.dataclass(frozen=True)
class ImageEncoder:
  """One image, and the means to code it. It keeps no state, and runs no search.

  Attributes:
    image: What to code, and which of its pixels count.
    coder: The model's way from pixels to latents, and from those to a file.
    is_refined: Whether a search will follow, which wants a step size of its own.
    is_thorough: Whether a few percent are worth a few seconds.
  """

  image: weighting.WeightedImage
  coder: interface.LatentCoder
  is_refined: bool
  is_thorough: bool

  @property
  def model(self) -> interface.Model:
    return self.coder.model

  @property
  def pixels(self) -> int:
    return math.prod(self.image.picture.size)

  def writes(self, kind: container.Kind) -> bool:
    return kind in self.model.kinds and container.can_hold(kind, self.image.picture.size)

  def with_image(self, image: weighting.WeightedImage) -> "ImageEncoder":
    return dataclasses.replace(self, image=image)

  def on_sample(self, side: int, by_cost: bool = False) -> "ImageEncoder | None":
    """Returns an encoder for the patches that `samples.Sample.of` picks, if any."""
    image = self.image.sample(samples.Sample.of(*self.image.for_latents, side, by_cost))
    if image is None:
      return None
    return dataclasses.replace(self, image=image, coder=self.model.latent_coder(image.picture.size))

  @functools.cached_property
  def sample(self) -> "ImageEncoder | None":
    """Choices for a large image are made on this, which spares them whole passes over it."""
    return self.on_sample(_SAMPLE_SIDE)

  def rate_index(self, lmbda: float) -> tf.Tensor:
    """The one at which to search for `lmbda`."""
    return self.model.rate_index(lmbda * (self.image.lambda_scale if self.is_refined else 1))

  def lambdas(self, lmbda: float) -> np.ndarray:
    """Returns `[terms]`: what a unit of each term of the distortion costs in bits."""
    if self.image.measure is distortion.squared_error:
      return np.array([lmbda])
    own = self.sample or self
    return lmbda * own.image.exchange_rates(own.unrefined_pixels(lmbda))

  def unrefined_pixels(self, lmbda: float) -> np.ndarray:
    """Returns the uint8 RGB image that the amortized latents give."""
    rate_index = self.model.rate_index(lmbda)
    latents = self.analyze(rate_index)
    rgb = self.coder.preview(latents, rate_index)
    if rgb is None:
      rgb, _ = self.model.read(self.model.write(latents, self.coder.size, rate_index, b""))
    return self.image.over(rgb)

  def analyze(self, rate_index: tf.Tensor) -> interface.Latents:
    """Returns the amortized latents, as a batch of one."""
    return self.coder.analyze(self.image.for_latents[0], rate_index)

  def problem(self, rate_index: tf.Tensor, lambdas: np.ndarray) -> tiled.Problem:
    """Returns what the search is to minimize, as a batch of one."""
    rgb, weights = self.image.for_latents
    planes = (None if plane is None else plane[None, ..., None]
              for plane in (weights, self.image.clip_margin))
    return tiled.Problem(rgb[None], rate_index, lambdas[None], next(planes), next(planes),
                         self.coder.conditioning)

  def adapted(self, rate_index: tf.Tensor, lambdas: np.ndarray,
              plain: Candidate | None = None) -> tuple["ImageEncoder", interface.Latents] | None:
    """Returns an encoder that fits the decoder to the image, and its latents, if that pays.

    `plain` is the file of this encoder's own latents, if that is at hand.
    """
    if self.sample and not self.sample.adapted(rate_index, lambdas):
      return None
    if (coder := self.coder.adapted(self.image.for_latents[0], rate_index)) is None:
      return None
    other = dataclasses.replace(self, coder=coder)
    latents = other.analyze(rate_index)
    if self.sample:
      return other, latents
    plain = plain or self.code(self.analyze(rate_index), rate_index, decode=False)
    gain = plain.cost(lambdas) - other.code(latents, rate_index, decode=False).cost(lambdas)
    return (other, latents) if gain > _WORTH_ADAPTING * plain.bpp else None

  def unrefined(self) -> Candidate | None:
    """Returns the file of the model's own encoder, if it has one."""
    data = self.model.write_unrefined(self.image.picture.rgb, self.image.extras)
    return None if data is None else self.read(data)

  def code(self, latents: interface.Latents, rate_index: tf.Tensor,
           decode: bool = True) -> Candidate:
    """Returns the file of these latents. Without `decode`, a preview may spare reading it."""
    tiles.make_room(*self.coder.size)
    file, free_bits = self.coder.write(latents, rate_index, self.image.extras)
    if decode or (rgb := self.coder.preview(latents, rate_index)) is None:
      return self.read(self._covered(file), free_bits)
    return self.measure(self._covered(file), self.image.over(rgb), free_bits)

  def code_refined(self, latents: interface.Latents, rate_index: tf.Tensor, lmbda: float,
                   lambdas: np.ndarray, decode: bool = True) -> Candidate:
    """As `code`, but with a filter fitted to the image, where the model has one and it pays."""
    tiles.make_room(*self.coder.size)
    rgb, weights = self.image.for_latents
    files = self.coder.filtered(latents, rate_index, self.image.extras, rgb,
                                lmbda if weights is None else lmbda * weights)
    best = min((self.measure(self._covered(file), self.image.over(preview))
                for file, preview in files), key=lambda each: each.cost(lambdas), default=None)
    if best is None:
      return self.code(latents, rate_index, decode)
    return self.decoded(best) if decode else best

  def _covered(self, file: interface.File) -> interface.File:
    overlay = self.image.overlay
    return file if overlay is None or isinstance(file, bytes) else file.under(overlay.stream)

  def decoded(self, candidate: Candidate) -> Candidate:
    """Returns the same file, with the figures of what a receiver gets."""
    return candidate if candidate.is_decoded else self.read(
        candidate.bitstream or candidate.data, candidate.free_bits, candidate)

  def pixels_of(self, candidate: Candidate) -> np.ndarray:
    """Returns its uint8 RGB image."""
    return self._received(candidate.data) if candidate.rgb is None else candidate.rgb

  def read(self, file: interface.File, free_bits: int | None = None,
           like: Candidate | None = None, error: np.ndarray | None = None) -> Candidate:
    """Decodes `file` as a receiver would, and measures that.

    The `error` may be given. If the image is that of `like`, so are the figures.
    """
    rgb = self._received(data := bytes(file))
    if like and like.rgb is not None and np.array_equal(rgb, like.rgb):
      return dataclasses.replace(like, data=data, is_decoded=True,
                                 bitstream=None if isinstance(file, bytes) else file)
    return self._candidate(file, data, free_bits, rgb, True, error)

  def _received(self, data: bytes) -> np.ndarray:
    tiles.make_room(*self.coder.size)
    # The receiver's memory comes on top of all that TensorFlow holds.
    with threads.alone() if self.pixels >= tiles.LARGE else contextlib.nullcontext():
      return extras.restore(*self.model.read(data)).rgb

  def measure(self, file: interface.File, rgb: np.ndarray, free_bits: int | None = None,
              error: np.ndarray | None = None) -> Candidate:
    """Measures a lossy file by the uint8 RGB image that it should decode to."""
    restored = extras.restore(rgb, self.image.extras).rgb
    return self._candidate(file, bytes(file), free_bits, restored, False, error)

  def _candidate(self, file: interface.File, data: bytes, free_bits: int | None, rgb: np.ndarray,
                 is_decoded: bool, error: np.ndarray | None) -> Candidate:
    image, parts = self.image, None if isinstance(file, bytes) else file
    is_exact = parts and parts.kind in container.WITHOUT_LOSS
    alpha_mse, alpha_cost = (0., 0.) if is_exact else image.alpha_loss
    return Candidate(data, parts, free_bits, self.pixels, image.mse(rgb, alpha_mse),
                     image.error(rgb) if error is None else error, alpha_cost, is_decoded,
                     image.ssimulacra2(rgb) if image.is_scored else None, rgb)
