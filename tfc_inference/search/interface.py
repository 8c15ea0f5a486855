"""What the encoder and its search need from a model."""

import abc
import dataclasses
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from tfc_inference import errors, options
from tfc_inference.format import container
from tfc_inference.networks import tiles
from tfc_inference.search import rounding
from tfc_inference.tf_runtime import tf

# Pixels per row of y, in every model of ours.
STRIDE = tiles.STRIDE
Latents = Sequence[tf.Tensor]
# For each latent, 1 inside the image and 0 where it is only padded to a larger shape, as
# `[1, rows, columns, 1]`. None stands for all ones.
Masks = Sequence[tf.Tensor | None]
UNPADDED: Masks = (None, None)
# Maps y, the rate index and the mask of y to float pixels in about 0..255. That of a `FixedGrid`
# may also be told whether a quicker draft will do.
Synthesis = Callable[..., tf.Tensor]
# A file of one of our models, or the bytes of a file of one of TFC's.
File = container.Bitstream | bytes


class Model(abc.ABC):
  """A trained model, ready to code images. `load_model` returns one.

  A subclass provides the abstract methods. Latents are float32 `[batch, rows, columns,
  channels]` in units of the quantization step, and y comes first. A `setting` is what
  `self.rate_index` returned.

  Attributes:
    lambdas: The lambdas that the model was trained for.
    strides: Pixels per row of each latent.
    rate_receptive_field: How many pixels away a latent has much say in the bits of another.
    receptive_field: How many pixels past its own a y can change.
    margin: How many pixels around a tile are refined with it. A multiple of y's stride.
    least_tile: The side up to which a search does not cut an image, whatever the device.
    is_flexible: Whether `bottleneck` and `synthesis` take batches and masks, and suit XLA.
    all_channels: How many channels y can have, if `analyze` may give fewer.
    has_post_filter: Whether its synthesis ends in one, which takes more memory.
    kinds: The kinds of file that it writes. Only the default model has those that a SavedModel
      cannot read.
    is_default: Whether it is that model, which the user has not named.
    loops: The compiled searches, kept here so that they go when the model goes.
  """

  lambdas: Sequence[float]
  strides: Sequence[int] = (STRIDE, tiles.GRID)
  rate_receptive_field = 2 * tiles.GRID
  receptive_field = 2 * STRIDE
  margin = 2 * STRIDE
  least_tile = 0
  is_flexible = True
  all_channels: int | None = None
  has_post_filter = False
  kinds: Collection[container.Kind] = (container.Kind.PLAIN,)
  is_default = False

  def __init__(self) -> None:
    self.loops: dict[object, Any] = {}

  @property
  def default_lambda(self) -> float:
    return self.lambdas[options.default_level(self.lambdas)]

  def digest(self) -> str | None:
    """What tells it from every other model. With one, its traced search is kept on disk."""
    return None

  def check_refinable(self) -> None:
    """Raises an `Error` with the cause, if no search can work with this model."""
    return None

  def rate_index(self, lmbda: float) -> tf.Tensor:
    """An int32 that chooses the quantization steps for `lmbda`."""
    return tf.constant(0)

  @abc.abstractmethod
  def analyze(self, images: tf.Tensor, rate_index: tf.Tensor) -> Latents:
    """The amortized latents of a uint8 batch."""

  def channels_in_use(self, y: np.ndarray, least_share: float = 0.) -> int:
    """To how many of its first channels a search may narrow this part of y.

    The search sets the others to zero. `least_share` is a `Measure.least_detail`.
    """
    return y.shape[-1]

  @abc.abstractmethod
  def bottleneck(self, latents: Latents, quantize: rounding.Quantizer, rate_index: tf.Tensor,
                 masks: Masks = UNPADDED) -> tuple[tf.Tensor, Latents]:
    """The synthesis's input, and the bits of each element of each latent.

    This must be differentiable, and call `quantize` on exactly the values that
    `write` rounds.
    """

  @abc.abstractmethod
  def synthesis(self, dtype: tf.DType = tf.float32) -> Synthesis:
    ...

  @abc.abstractmethod
  def write(self, latents: Latents, size: tuple[int, int], rate_index: tf.Tensor,
            extras: bytes) -> bytes:
    """The file for the latents of one image of height and width `size`."""

  def write_unrefined(self, image: np.ndarray, extras: bytes) -> bytes | None:
    """The file of a uint8 RGB image, from a model that brings an encoder of its own."""
    return None

  def bitstream(self, latents: Latents, size: tuple[int, int], rate_index: tf.Tensor,
                extras: bytes) -> File:
    """As `write`, but in parts, if the model's files have our container."""
    return self.write(latents, size, rate_index, extras)

  def wrap(self, kind: int, strings: Sequence[bytes], size: tuple[int, int], rate_index: int,
           extras: bytes) -> container.Bitstream:
    """Returns a file of one of its `kinds`, from strings that are already coded."""
    raise NotImplementedError

  def latent_coder(self, size: tuple[int, int]) -> "LatentCoder":
    """Returns the coder of one image of this height and width."""
    return LatentCoder(self, size)

  def side_info_coder(self) -> Any:
    """Returns a bits-back model's Algorithm 1."""
    raise errors.Error("side information and the bb_ methods need a bits-back model; "
                       "give the bundled one or one that bb_sga.py trained")

  def conditioned(self, pixels: tf.Tensor, conditioning: tf.Tensor,
                  mask: tf.Tensor | None) -> tf.Tensor:
    """Returns what a `LatentCoder`'s conditioning makes of the synthesis's pixels."""
    raise NotImplementedError

  @abc.abstractmethod
  def read(self, data: bytes) -> tuple[np.ndarray, bytes]:
    """The uint8 RGB or RGBA pixels and the extras of a file, or an `Error`."""

  def synthesis_input(self, y: tf.Tensor, rate_index: tf.Tensor) -> tf.Tensor:
    """From y in units of the quantization step."""
    return y

  def preview(self, latents: Latents, rate_index: tf.Tensor,
              size: tuple[int, int]) -> np.ndarray | None:
    """What `read` would give, from a model that can tell without writing and reading a file."""
    return None

  def footprints(self, channels: int) -> tf.Tensor:
    """How each channel changes its own pixels, as `[channels, 16, 16, 3]` and of length one."""
    rate_index = self.rate_index(self.default_lambda)
    y = self.synthesis_input(tf.eye(channels + 1, channels)[:, None, None], rate_index)
    pixels = self.synthesis()(y, rate_index, None)
    return tf.math.l2_normalize(pixels[:-1] - pixels[-1], [1, 2, 3])

  def pixels(self, y: tf.Tensor, rate_index: tf.Tensor, height: int, width: int) -> tf.Tensor:
    """The uint8 image of a batch of one."""
    synthesis = self.synthesis()

    def to_uint8(y: tf.Tensor) -> tf.Tensor:
      return tf.saturate_cast(tf.round(synthesis(y, rate_index, None)), tf.uint8)

    return tiles.apply(to_uint8, y, STRIDE, 1, self.receptive_field)[0, :height, :width]


@dataclasses.dataclass(frozen=True)
class LatentCoder:
  """A model's way from one image to latents, and from latents to a file.

  A subclass may fit the decoder to the image, or hide side information in the file. Images are
  uint8 `[height, width, 3]`, and latents are a batch of one.
  """

  model: Model
  size: tuple[int, int]

  @property
  def conditioning(self) -> np.ndarray | None:
    """`[1, rows of y, columns of y, channels]`, for `Model.conditioned` in the search."""
    return None

  def analyze(self, rgb: np.ndarray, rate_index: tf.Tensor) -> Latents:
    return self.model.analyze(tf.constant(rgb[None]), rate_index)

  def adapted(self, rgb: np.ndarray, rate_index: tf.Tensor) -> "LatentCoder | None":
    """Returns a coder whose decoder is fitted to the image, if one looks promising."""
    return None

  def write(self, latents: Latents, rate_index: tf.Tensor,
            extras: bytes) -> tuple[File, int | None]:
    """Returns the file, and with bits-back coding how many bits side information can fill."""
    return self.model.bitstream(latents, self.size, rate_index, extras), None

  def preview(self, latents: Latents, rate_index: tf.Tensor) -> np.ndarray | None:
    return self.model.preview(latents, rate_index, self.size)

  def filtered(self, latents: Latents, rate_index: tf.Tensor, extras: bytes, rgb: np.ndarray,
               lambdas: float | np.ndarray) -> Iterable[tuple[File, np.ndarray]]:
    """Yields files and their images: without, and then with, a filter that is fitted to `rgb`.

    `lambdas` weigh the squared error, for the image or for each pixel. A model whose files have no
    room for a filter yields nothing.
    """
    return ()


class FixedGrid(Model):
  """A model with one latent, which rounds to integers and has a nearly orthonormal synthesis."""

  strides = (STRIDE,)
  all_channels: int

  @abc.abstractmethod
  def rate_function(self, context: tf.Tensor, rate_index: tf.Tensor, mask: tf.Tensor | None,
                    dtype: tf.DType = tf.float32,
                    magnitudes: tf.Tensor | None = None) -> Callable[[tf.Tensor], tf.Tensor]:
    """A function for the bits that values would cost, if y were otherwise `context`.

    `magnitudes` takes the place of `log(1 + abs(context))`, to get a gradient of its own.
    """

  @abc.abstractmethod
  def step_sizes(self, rate_index: tf.Tensor) -> tf.Tensor:
    """For each channel: the length of the change in the pixels when a symbol changes by one."""

  def bottleneck(self, latents: Latents, quantize: rounding.Quantizer, rate_index: tf.Tensor,
                 masks: Masks = UNPADDED) -> tuple[tf.Tensor, Latents]:
    y_hat = quantize(latents[0])
    return y_hat, [self.rate_function(y_hat, rate_index, masks[0])(y_hat)]

  def preview(self, latents: Latents, rate_index: tf.Tensor, size: tuple[int, int]) -> np.ndarray:
    return np.asarray(self.pixels(tf.round(latents[0]), rate_index, *size))


class Prediction(NamedTuple):
  """What the hyper-latents say about y.

  Attributes:
    origin: The point that each element's symbol counts from.
    rate: A function for the bits of such symbols.
    hyper_bits: Of each hyper-latent.
  """

  origin: tf.Tensor
  rate: Callable[[tf.Tensor], tf.Tensor]
  hyper_bits: tf.Tensor


class Hyperprior(Model):
  """A model in which the bits of each element of y depend only on it and on the hyper-latents."""

  @abc.abstractmethod
  def predict(self, latents: Latents, quantize: rounding.Quantizer, rate_index: tf.Tensor,
              masks: Masks) -> Prediction:
    """Differentiable in the hyper-latents. Of y it reads only the shape."""

  def bottleneck(self, latents: Latents, quantize: rounding.Quantizer, rate_index: tf.Tensor,
                 masks: Masks = UNPADDED) -> tuple[tf.Tensor, Latents]:
    origin, rate, hyper_bits = self.predict(latents, quantize, rate_index, masks)
    symbols = quantize(latents[0] - origin)
    return self.synthesis_input(origin + symbols, rate_index), (rate(symbols), hyper_bits)


def crop_like(parameters: tf.Tensor, y: tf.Tensor) -> tf.Tensor:
  """Cuts off what a network predicts beyond the edge of y."""
  return parameters[:, :tf.shape(y)[1], :tf.shape(y)[2]]


def extend(x: tf.Tensor, multiple: int, least: int = 1) -> tf.Tensor:
  """Repeats the last row and column up to a `multiple`, and to `least` of each."""
  for axis in (1, 2):
    length = tf.shape(x)[axis]
    rows = tf.range(tf.maximum(-(-length // multiple) * multiple, least))
    x = tf.gather(x, tf.minimum(rows, length - 1), axis=axis)
  return x
