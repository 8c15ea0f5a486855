"""Files that need no latents, and layers that lie over the image of the latents."""

import dataclasses
import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from tfc_inference import errors
from tfc_inference.encoder import palettes, regions, samples
from tfc_inference.encoder.candidates import Candidate, ImageEncoder
from tfc_inference.encoder.weighting import Layer
from tfc_inference.format import container, extras, lossless, planes, webp
from tfc_inference.format.container import Kind
from tfc_inference.images import pictures
from tfc_inference.search import distortion, interface
from tfc_inference.tf_runtime import devices

# `benchmarks/rates.py screens` tunes these. The quantizer only guesses at WebP's bits, so its
# lambda is searched, in steps of this factor. The first try is one step up.
_LAMBDA_STEP, _MOST_LAMBDA_STEPS = 1.4, 6
# In bits, for two neighbours that differ. The others are tried at the best lambda of the first.
_SMOOTHINGS = (1., 2., .3)
# No search divides the cost of a first layer by this.
_HOPELESS = 1.5
# Of the patches on which layers are compared.
_SAMPLE_SIDE = 160
# The most thorough WebP is hardly ever below this share of the quick one.
_THOROUGH_AT_BEST = .7


def lossless_file(encoder: ImageEncoder, size: float) -> Candidate | None:
  """Returns the lossless file, unless the model has none or it is sure to be over `size` bytes."""
  if not encoder.writes(Kind.LOSSLESS):
    return None
  image, streams = encoder.image, []
  for form in image.lossless_forms():
    # The estimate is of PNG. A photo that is too large even for WebP needs it only once.
    is_near = lossless.may_fit(form, 1.5 * size)
    if is_near and lossless.may_fit(form, size):
      streams.append((Kind.LOSSLESS, lossless.encode(form)))
    if encoder.writes(Kind.EXACT) and (is_near or image.is_partly_flat):
      pixels = form.rgb if form.alpha is None else np.dstack([form.rgb, form.alpha])
      stream = webp.encode(pixels)
      if encoder.is_thorough and _THOROUGH_AT_BEST * len(stream) < size:
        stream = webp.encode(pixels, thorough=True)
      streams.append((Kind.EXACT, stream))
  if not streams:
    return None
  kind, stream = min(streams, key=lambda pair: len(pair[1]))
  return encoder.read(encoder.model.wrap(kind, [stream], image.picture.size, 0,
                                         extras.describe(image.source, is_lossless=True)))


def lossless_16_bits(model: interface.Model, picture: pictures.Picture) -> Candidate:
  """Returns the file of uint16 pixels, which has been decoded again to check it."""
  if Kind.LOSSLESS_16 not in model.kinds:
    raise errors.Error("only the default model keeps 16 bits; leave out --model_path")
  file = model.wrap(Kind.LOSSLESS_16, [planes.encode_16_bits(picture.pixels)], picture.size, 0,
                    extras.describe(picture, is_lossless=True))
  if not np.array_equal(model.read(data := bytes(file))[0], picture.pixels):
    raise errors.Error("the lossless file did not decode to the same pixels; keep the original")
  return Candidate(data, file, None, math.prod(picture.size), 0., np.zeros(1), 0., True, None,
                   picture.to_8_bits().rgb)


class Painter:
  """Codes one image, or the part of it under a boolean `mask`, with a palette."""

  def __init__(self, encoder: ImageEncoder, mask: np.ndarray | None = None):
    self._encoder, self._image, self._mask = encoder, encoder.image, mask
    self._quantizer = palettes.Quantizer(
        self._image.picture.rgb,
        self._image.weights if mask is None else self._image.weights_within(mask))

  def layer(self, lmbda: float, smoothing: float = _SMOOTHINGS[0],
            limits_at: float | None = None) -> Layer:
    """Patches and marks keep to the limits of `lmbda`, or of the lambda `limits_at`."""
    pixels = self._quantizer.reduced(lmbda * _LAMBDA_STEP, smoothing)
    if self._image.limits:
      pixels = self._image.limits.enforced(pixels, limits_at or lmbda, self._mask)
    return Layer(pixels, webp.encode(pixels)) if self._mask is None else covering(pixels,
                                                                                  self._mask)

  def best_layer(self, lmbda: float, lambdas: np.ndarray, rival: float = math.inf,
                 seconds: float = math.inf) -> Layer:
    """Of the layers near that of `lmbda`, returns the one whose real bytes and error cost least.

    The first try is also the last, if it has no hope against the cost of a `rival` file. None
    starts after so many `seconds`.
    """
    def tried(step: int, smoothing: float = _SMOOTHINGS[0]) -> tuple[float, int, Layer]:
      layer = self.layer(lmbda * _LAMBDA_STEP ** step, smoothing, limits_at=lmbda)
      return 8 * len(layer.stream) / self._encoder.pixels + error_of(layer), step, layer

    def cheapest(tries: Sequence[tuple[Any, ...]]) -> tuple[float, int, Layer]:
      found = devices.each(lambda each: tried(*each) if time.monotonic() < deadline else best,
                           tries)
      return min([best, *found], key=lambda each: each[0])

    deadline = time.monotonic() + seconds
    first = self.layer(lmbda, limits_at=lmbda)
    error, error_of = self._estimator(first, lambdas)
    best, done = (8 * len(first.stream) / self._encoder.pixels + error, 0, first), {0}
    if best[0] >= _HOPELESS * rival or self._quantizer.colour_count <= 2:
      return best[2]
    # Real sizes jump about, so this goes on until two steps past the best are no better.
    while steps := [step for step in range(best[1] - 2, best[1] + 3)
                    if step not in done and abs(step) <= _MOST_LAMBDA_STEPS]:
      done.update(steps)
      best = cheapest([(step,) for step in steps])
    return cheapest([(best[1], smoothing) for smoothing in _SMOOTHINGS[1:]])[2]

  def _estimator(self, first: Layer, lambdas: np.ndarray) -> tuple[float, Callable[[Layer], float]]:
    """Returns what the error of `first` costs, and a function for that of a layer like it.

    A measure other than squared error takes longer than a palette. So in a large image it sees
    only patches, and their error is scaled as that of `first` asks.
    """
    image, rgb = self._image, self._image.picture.rgb

    def exact(layer: Layer) -> float:
      return float(lambdas @ image.error(layer.over(rgb)))

    weights = image.weights if self._mask is None else image.weights_within(self._mask)
    whole, patches = exact(first), samples.Sample.of(rgb, weights, _SAMPLE_SIDE, by_cost=True)
    if image.measure is distortion.squared_error or not (part := image.sample(patches)):
      return whole, exact

    def sampled(layer: Layer) -> float:
      assert patches and part
      return float(lambdas @ part.error(patches.cut(layer.over(rgb))))

    own = sampled(first)
    return whole, (lambda layer: sampled(layer) * whole / own) if own else exact

  def candidate(self, layer: Layer, lmbda: float) -> Candidate:
    """Returns the screen file of a layer that covers all."""
    model, image = self._encoder.model, self._image
    return self._encoder.measure(model.wrap(Kind.SCREEN, [layer.stream], image.picture.size,
                                            int(model.rate_index(lmbda)), image.extras),
                                 layer.pixels)


def covering(rgb: np.ndarray, mask: np.ndarray) -> Layer:
  """Returns the overlay that shows `rgb` where `mask` is true."""
  pixels = np.dstack([rgb, np.full(mask.shape, 255, np.uint8)]) * mask[..., None]
  return Layer(pixels, webp.encode(pixels))


def overlays(encoder: ImageEncoder) -> Iterator[Painter]:
  """Yields the ways to part an image: around its photos, and around a flat backdrop."""
  rgb = encoder.image.picture.rgb
  for mask in (regions.around_photos(rgb),
               regions.backdrops(rgb, 1, encoder.image.backdrop_colours)):
    if mask is not None and not mask.all():
      yield Painter(encoder, mask)


def packed(encoder: ImageEncoder, candidate: Candidate) -> Candidate:
  """Returns the same image, decoded from a file whose WebP has had the most thorough coder."""
  file = candidate.bitstream
  if not (encoder.is_thorough and file and file.kind in container.WITH_LAYER):
    return encoder.decoded(candidate)
  *others, stream = file.strings
  smaller = min(stream, webp.encode(webp.decode(stream, *file.size), thorough=True), key=len)
  return encoder.read(dataclasses.replace(file, strings=[*others, smaller]), like=candidate)
