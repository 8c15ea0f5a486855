"""Our own models, as the encoder sees them. Each holds its decoder."""

import abc
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tfc_inference.format import container
from tfc_inference.models import table, weights
from tfc_inference.search import interface
from tfc_inference.tf_runtime import packing, tf


class Codec(interface.Model):
  """A model whose weights are ours, and whose files have our container.

  Methods that take and return tensors work in a graph too, and make up the
  functions of the SavedModel.

  Attributes:
    decoder: The model's, on this model's tensors.
  """

  def __init__(self, source: weights.Weights,
               tensors: Mapping[str, tf.Tensor] | None = None):
    """Uses `tensors`, if given, in place of the arrays of `source`."""
    super().__init__()
    self.weights = source
    self.lambdas = source.config.lambdas
    self.arrays = {name: tf.convert_to_tensor(value)
                   for name, value in (tensors or source.arrays).items()}
    self.decoder = table.decoder(source, self.arrays)
    self.receptive_field = self.decoder.receptive_field
    self.kinds = set(self.decoder.string_counts) - set(container.NOT_IN_SAVED_MODELS)

  @functools.cached_property
  def receiver(self) -> Any:
    """The decoder on NumPy, as whoever gets a file runs it."""
    return table.decoder(self.weights)

  def digest(self) -> str:
    return self.weights.digest

  def rate_index(self, lmbda: float) -> tf.Tensor:
    level = np.interp(math.log(lmbda), np.log(self.lambdas),
                      np.arange(len(self.lambdas)))
    return tf.constant(round(float(level) * container.INDEXES_PER_LEVEL))

  @abc.abstractmethod
  def plain_strings(self, latents: interface.Latents,
                    rate_index: tf.Tensor) -> list[tf.Tensor]:
    """The strings of a file that carries nothing but the picture."""

  def decode_any(self, kind: tf.Tensor, strings: tf.Tensor, size: tf.Tensor,
                 rate_index: tf.Tensor) -> tf.Tensor:
    """The RGB image of any kind of file, in a graph."""
    if container.Kind.LOSSLESS not in self.kinds:
      return self.decoder.decode_pixels(strings, size, rate_index)
    return tf.cond(kind == int(container.Kind.LOSSLESS),
                   lambda: tf.io.decode_png(strings[0], channels=4)[..., :3],
                   lambda: self.decoder.decode_pixels(strings, size, rate_index))

  def seal(self, strings: Sequence[tf.Tensor], size: Sequence[tf.Tensor],
           rate_index: tf.Tensor) -> list[tf.Tensor]:
    """Returns the tensors of a plain file without extras, in a graph."""
    header = container.Header(self.weights.config.version, container.Kind.PLAIN,
                              self.weights.fingerprint, size[0], size[1], rate_index, 0)
    return packing.seal(header, tf.stack(list(strings)))

  def wrap(self, kind: int, strings: Sequence[bytes], size: tuple[int, int], rate_index: int,
           extras: bytes) -> container.Bitstream:
    return self.decoder.wrap(kind, strings, size, rate_index, extras)

  def bitstream(self, latents: interface.Latents, size: tuple[int, int], rate_index: tf.Tensor,
                extras: bytes) -> container.Bitstream:
    strings = [string.numpy() for string in self.plain_strings(latents, rate_index)]
    return self.wrap(container.Kind.PLAIN, strings, size, int(rate_index), extras)

  def write(self, latents: interface.Latents, size: tuple[int, int], rate_index: tf.Tensor,
            extras: bytes) -> bytes:
    return bytes(self.bitstream(latents, size, rate_index, extras))

  def read(self, data: bytes) -> tuple[np.ndarray, bytes]:
    return self.receiver.read(data)
