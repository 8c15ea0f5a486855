"""Our own models, whose files decode to the same symbols on any machine."""

import abc
import dataclasses
import math
from collections.abc import Mapping, Sequence

import numpy as np
import tensorflow as tf

from tfc_inference import errors
from tfc_inference.format import lossless
from tfc_inference.inference import family
from tfc_inference.networks import fixed_point
from tfc_inference.storage import weights
from tfc_inference.tf_runtime import container, range_coding

# A setting is a position among the rate levels, with this many to a level.
POSITIONS = 256


@dataclasses.dataclass(frozen=True)
class OpenFile:
  kind: int
  strings: Sequence[bytes]
  size: tf.Tensor
  setting: tf.Tensor
  extras: bytes


class PortableModel(family.Model):
  """Rate levels, and the container around a family's coded strings.

  Methods that take and return tensors work in a graph too, and make up the
  functions of the SavedModel.

  Attributes:
    string_counts: How many strings each kind of file has that this model reads.
  """

  string_counts: Mapping[container.Kind, int]

  def __init__(self, source: weights.Weights,
               tensors: Mapping[str, tf.Tensor] | None = None):
    """Uses `tensors`, if given, in place of the arrays of `source`."""
    super().__init__()
    self.weights = source
    self.has_lossless = container.Kind.LOSSLESS in self.string_counts
    self.lambdas = source.config.lambdas
    self.arrays = {name: tf.convert_to_tensor(value)
                   for name, value in (tensors or source.arrays).items()}

  def setting(self, lmbda: float) -> tf.Tensor:
    level = np.interp(math.log(lmbda), np.log(self.lambdas),
                      np.arange(len(self.lambdas)))
    return tf.constant(round(float(level) * POSITIONS))

  def between_levels(self, name: str, setting: tf.Tensor) -> tf.Tensor:
    """A fixed-point table's row for `setting`, exactly."""
    below, beyond = setting // POSITIONS, setting % POSITIONS
    # Under XLA a slice would make the setting a constant, and compile for each.
    rows = tf.gather(self.arrays[name], [below, tf.minimum(below + 1, len(self.lambdas) - 1)])
    first, second = tf.unstack(tf.cast(rows, tf.float64), 2)
    return first + tf.floor((second - first) * tf.cast(beyond, tf.float64) / POSITIONS)

  def nearest_scale(self, above_lowest: tf.Tensor) -> tf.Tensor:
    """The index of a scale, from the fixed-point log of its ratio to the smallest."""
    gain = tf.cast(self.arrays["index_gain"], tf.float64)
    indexes = fixed_point.rescale(fixed_point.clip(above_lowest) * gain, fixed_point.ONE ** 2)
    return tf.cast(tf.clip_by_value(indexes, 0, self.weights.config.num_scales - 1), tf.int32)

  @abc.abstractmethod
  def plain_strings(self, latents: family.Latents,
                    setting: tf.Tensor) -> list[tf.Tensor]:
    """The strings of a file that carries nothing but the picture."""

  @abc.abstractmethod
  def decode_pixels(self, strings: Sequence[tf.Tensor], size: tf.Tensor,
                    setting: tf.Tensor) -> tf.Tensor:
    """The uint8 RGB image, or a `tf.errors.InvalidArgumentError`."""

  def decode_any(self, kind: tf.Tensor, strings: tf.Tensor, size: tf.Tensor,
                 setting: tf.Tensor) -> tf.Tensor:
    """The RGB image of any kind of file, in a graph."""
    if not self.has_lossless:
      return self.decode_pixels(strings, size, setting)
    return tf.cond(kind == int(container.Kind.LOSSLESS),
                   lambda: tf.io.decode_png(strings[0], channels=4)[..., :3],
                   lambda: self.decode_pixels(strings, size, setting))

  def seal(self, strings: Sequence[tf.Tensor], size: Sequence[int],
           setting: tf.Tensor | int, extras: bytes = b"",
           kind: container.Kind = container.Kind.PLAIN) -> list[tf.Tensor]:
    header = container.Header(
        self.weights.config.version, kind, self.weights.fingerprint, size[0], size[1], setting,
        container.extras_checksum(extras))
    return container.seal(header, tf.stack(list(strings)))

  def write(self, latents: family.Latents, size: tuple[int, int],
            setting: tf.Tensor, extras: bytes) -> bytes:
    strings = self.plain_strings(latents, setting)
    return container.pack(self.seal(strings, size, setting, extras), extras)

  def write_png(self, png: bytes, size: tuple[int, int], extras: bytes) -> bytes:
    return container.pack(self.seal([png], size, 0, extras, container.Kind.LOSSLESS), extras)

  def open(self, data: bytes) -> OpenFile:
    """Checks that `data` is whole and is for this model."""
    if container.is_from_tfc(data):
      raise errors.Error("the file comes from one of TFC's own models; give that "
                         "model with --model_path")
    header, strings, extras = container.unseal(data)
    if header.fingerprint != self.weights.fingerprint:
      raise errors.Error(
          f"the file needs model {header.fingerprint:08x} and this is model "
          f"{self.weights.fingerprint:08x}; give the one that compressed it with "
          "--model_path")
    if (len(strings) != self.string_counts.get(container.Kind(header.kind))
        or header.version != self.weights.config.version
        or not 0 <= header.position <= POSITIONS * (len(self.lambdas) - 1)):
      raise errors.damaged("bad header")
    return OpenFile(header.kind, strings, tf.constant([header.height, header.width]),
                    tf.constant(header.position), extras)

  def read(self, data: bytes) -> tuple[np.ndarray, bytes]:
    file = self.open(data)
    if file.kind == container.Kind.LOSSLESS:
      return lossless.decode(file.strings[0], *file.size.numpy()), file.extras
    with range_coding.failing_clearly():
      pixels = self.decode_pixels(file.strings, file.size, file.setting)
    return pixels.numpy(), file.extras
