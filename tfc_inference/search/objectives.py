"""The cost that a search lowers. For images it is in bits: rate plus weighted distortion."""

import abc
import itertools
from typing import Any, NamedTuple

from tfc_inference.networks import arithmetic
from tfc_inference.search import distortion as distortion_lib
from tfc_inference.search import interface, rounding
from tfc_inference.tf_runtime import tf

Latents = interface.Latents
# In float16 the cost is scaled until a pixel's mean weight is this, or small gradients vanish.
_FLOAT16_WEIGHT = .1


class Objective(abc.ABC):
  """A cost to lower. `inputs` are tensors that stay fixed during a run."""

  # Whether latents are batches of images of any size, with a cost for each.
  is_batched = False

  @abc.abstractmethod
  def cost(self, latents: Latents, quantize: rounding.Quantizer,
           inputs: Any) -> tf.Tensor:
    ...

  def prepare(self, inputs: Any) -> Any:
    """The inputs, with the work that a round's steps share."""
    return inputs

  def loss_scale(self, inputs: Any) -> tf.Tensor | None:
    return None

  def hold(self, moves: Latents, inputs: Any) -> Latents:
    """Takes away the moves of latents that must stay as they are."""
    return moves

  def gradient(self, latents: Latents, quantize: rounding.Quantizer,
               inputs: Any) -> tuple[tf.Tensor, Latents]:
    with tf.GradientTape(watch_accessed_variables=False) as tape:
      tape.watch(latents)
      cost = self.cost(latents, quantize, inputs)
    return cost, self.backward(tape, cost, latents, inputs)

  def backward(self, tape: tf.GradientTape, cost: tf.Tensor, sources: Latents,
               inputs: Any) -> Latents:
    scale = self.loss_scale(inputs)
    if scale is None:
      return tape.gradient(cost, sources, unconnected_gradients="zero")
    gradients = tape.gradient(cost, sources, tf.ones_like(cost) * scale, "zero")
    return [gradient / scale for gradient in gradients]


class Inputs(NamedTuple):
  """One window of a batch of images.

  Attributes:
    images: The uint8 pixels to pay for.
    weights: What a unit of the measure's first term costs in bits, for each pixel or image.
    rate_index: From `Model.rate_index`.
    box: The first row and column of y that those pixels lie under, and the end of each.
    free: For each latent, the share of its moves that it makes, as `[1, rows, columns, 1]`.
    masks: For padded latents, their `interface.Masks`. The box must then be the whole.
    mix: The lambda of each of the measure's terms beside the first's, as `[batch, terms]`.
      Empty if there is one.
    clip_margin: Empty, or for each pixel how far past 255 to aim, or if negative how far below 0.
    conditioning: Empty, or that of each image's `LatentCoder`, for the positions in the box.
    is_draft: Empty, or whether a `interface.FixedGrid` may give a draft of the pixels.
    reference: The measure's, once `ImageCost.prepare` has made it.
  """

  images: tf.Tensor
  weights: tf.Tensor
  rate_index: tf.Tensor
  box: tf.Tensor
  free: Latents
  masks: Latents = ()
  mix: Any = ()
  clip_margin: Any = ()
  conditioning: Any = ()
  is_draft: Any = ()
  reference: Any = ()

  @property
  def each_mask(self) -> interface.Masks:
    return self.masks or interface.UNPADDED

  def total(self, bits: Latents) -> tf.Tensor:
    """For each image: the sum over the free latents. Its gradient counts all but padding."""
    masks, sums = itertools.chain(self.masks, itertools.repeat(None)), []
    for part, free, mask in zip(bits, self.free, masks, strict=False):
      own = arithmetic.masked(tf.reduce_sum(part, 3, keepdims=True), mask)
      sums.append(tf.reduce_sum(own - tf.stop_gradient(own) * (1 - tf.sign(free)), [1, 2, 3]))
    return tf.add_n(sums)


class ImageCost(Objective):
  """The larger convolutions run in `dtype`. Everything else is float32."""

  is_batched = True

  def __init__(self, model: interface.Model, dtype: tf.DType = tf.float32,
               measure: distortion_lib.Measure = distortion_lib.squared_error):
    self.model = model
    self.dtype = dtype
    self.measure = measure
    self._synthesis = model.synthesis(dtype)

  def prepare(self, inputs: Inputs) -> Inputs:
    return inputs._replace(reference=inputs.reference or self.measure.reference(
        tf.cast(inputs.images, tf.float32), inputs.weights, inputs.mix))

  def loss_scale(self, inputs: Inputs) -> tf.Tensor | None:
    if self.dtype != tf.float16:
      return None
    largest = self.measure.usual_size * tf.reduce_max(inputs.weights)
    return _FLOAT16_WEIGHT / tf.maximum(largest, 1e-6)

  def hold(self, moves: Latents, inputs: Inputs) -> Latents:
    return [move * free for move, free in zip(moves, inputs.free, strict=True)]

  def cost(self, latents: Latents, quantize: rounding.Quantizer, inputs: Inputs) -> tf.Tensor:
    y_hat, bits = self.model.bottleneck(latents, quantize, inputs.rate_index, inputs.each_mask)
    return self.distortion(y_hat, inputs) + inputs.total(bits)

  def distortion(self, y_hat: tf.Tensor, inputs: Inputs) -> tf.Tensor:
    pixels = self.pixels(y_hat, inputs)
    if tf.is_tensor(inputs.clip_margin):
      pixels -= inputs.clip_margin
    terms = self.measure.terms(distortion_lib.clipped(pixels), self.prepare(inputs).reference)
    return terms[:, 0] if terms.shape[1] == 1 else tf.reduce_sum(terms * inputs.mix, 1)

  def pixels(self, y_hat: tf.Tensor, inputs: Inputs) -> tf.Tensor:
    """Those that the window pays for."""
    mask = inputs.each_mask[0]
    if mask is None:
      top, left, bottom, right = tf.unstack(inputs.box)
      # The gradient of `slice` is far quicker than that of an index.
      y_hat = tf.slice(y_hat, [0, top, left, 0], [-1, bottom - top, right - left, y_hat.shape[-1]])
    pixels = self._synthesis(y_hat, inputs.rate_index, mask, *tf.nest.flatten(inputs.is_draft))
    if tf.is_tensor(inputs.conditioning):
      pixels = self.model.conditioned(pixels, inputs.conditioning, mask)
    return tf.slice(pixels, [0] * 4, tf.concat([[-1], tf.shape(inputs.images)[1:3], [3]], 0))
