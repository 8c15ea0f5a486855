"""Our own models, whose files decode to the same symbols on any machine."""

import abc
import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np
import tensorflow as tf
import tensorflow_compression as tfc

from tfc_inference import errors
from tfc_inference.coding import container, fixed_point, range_coding
from tfc_inference.families import freezing
from tfc_inference.inference import family
from tfc_inference.layers import rates, stacks, tiles
from tfc_inference.storage import weights

# A setting is a position among the rate levels, with this many to a level.
POSITIONS = 256


class PortableModel(family.Model):
  """What the mean-scale and the bits-back models share.

  Methods that take and return tensors work in a graph too, and make up the
  functions of the SavedModel.
  """

  kinds: Sequence[container.Kind]

  def __init__(self, source: weights.Weights,
               tensors: Mapping[str, tf.Tensor] | None = None):
    """Uses `tensors`, if given, in place of the arrays of `source`."""
    self.weights = source
    self.lambdas = source.config.lambdas
    self.arrays = {name: tf.convert_to_tensor(value)
                   for name, value in (tensors or source.arrays).items()}
    super().__init__(freezing.convs(self.arrays, "analysis"),
                     freezing.convs(self.arrays, "synthesis"),
                     self.arrays["pixel_offset"])
    self.exact_hyper_synthesis = freezing.network(self.arrays, "hyper_synthesis")
    self._hyper_synthesis = stacks.Stack(
        freezing.convs(self.arrays, "hyper_synthesis"))
    self._hyper_analysis = stacks.Stack(freezing.convs(self.arrays, "hyper_analysis"))
    self._y_tables = range_coding.Tables(**weights.group(self.arrays, "y_tables"))
    self._z_tables = range_coding.Tables(**weights.group(self.arrays, "z_tables"))

  @functools.cached_property
  def prior(self) -> tfc.DeepFactorized:
    return freezing.prior(freezing.prior_values(self.arrays))

  def transforms(self) -> dict[str, Sequence[stacks.Conv]]:
    return super().transforms() | {
        name: freezing.convs(self.arrays, name)
        for name in ("hyper_analysis", "hyper_synthesis")}

  def setting(self, lmbda: float) -> tf.Tensor:
    level = np.interp(math.log(lmbda), np.log(self.lambdas),
                      np.arange(len(self.lambdas)))
    return tf.constant(round(float(level) * POSITIONS))

  def level(self, setting: tf.Tensor) -> tf.Tensor:
    """The nearest rate level, which chooses the steps and tables of z."""
    return (setting + POSITIONS // 2) // POSITIONS

  def _between_levels(self, name: str, setting: tf.Tensor) -> tf.Tensor:
    table = tf.cast(self.arrays[name], tf.float64)
    below, beyond = setting // POSITIONS, setting % POSITIONS
    above = tf.minimum(below + 1, len(self.lambdas) - 1)
    change = (table[above] - table[below]) * tf.cast(beyond, tf.float64)
    return table[below] + tf.floor(change / POSITIONS)

  def _steps(self, setting: tf.Tensor) -> tf.Tensor:
    return tf.exp(real(self._between_levels("log_steps", setting)))

  def at_level(self, name: str, setting: tf.Tensor) -> tf.Tensor:
    return tf.cast(self.arrays[name][self.level(setting)], tf.float64)

  def scale_indexes(self, log_scale: tf.Tensor, setting: tf.Tensor) -> tf.Tensor:
    """Exactly which scale a fixed-point output of the hyper-synthesis means."""
    gain = tf.cast(self.arrays["index_gain"], tf.float64)
    above_lowest = fixed_point.clip(log_scale + self._between_levels("index_offsets", setting))
    indexes = fixed_point.rescale(above_lowest * gain, fixed_point.ONE ** 2)
    highest = self.weights.config.num_scales - 1
    return tf.cast(tf.clip_by_value(indexes, 0, highest), tf.int32)

  def _hyper_analyze(self, y: tf.Tensor) -> tf.Tensor:
    return tiles.apply(self._hyper_analysis, family.fold(y, self.arrays["folded"]),
                       family.STRIDE, tiles.GRID, 2 * tiles.GRID)

  def _predict(self, z: tf.Tensor, y: tf.Tensor,
               setting: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """The differentiable mean and log-scale of y, in units of its step."""
    parameters = self._hyper_synthesis(z * real(self.at_level("hyper_steps", setting)))
    mean, log_scale = tf.split(family.crop_like(parameters, y), 2, -1)
    config = self.weights.config
    log_scale = rates.bound(log_scale + real(self._between_levels("index_offsets", setting)), 0.,
                            math.log(config.scale_max / config.scale_min))
    return mean / self._steps(setting), log_scale + math.log(config.scale_min)

  @abc.abstractmethod
  def _locate(self, mean: tf.Tensor, indexes: tf.Tensor,
              setting: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """From the exact mean and scale indexes: y's origin in steps, and tables."""

  def _conditional(self, z: tf.Tensor, y_size: Sequence[tf.Tensor],
                   setting: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """The point that each symbol of y counts from, and the table that codes it."""
    def predict(z: tf.Tensor) -> tf.Tensor:
      inputs = tf.cast(z, tf.float64) * self.at_level("hyper_steps", setting)
      mean, log_scale = tf.split(self.exact_hyper_synthesis(inputs), 2, -1)
      origin, tables = self._locate(
          mean, self.scale_indexes(log_scale, setting), setting)
      return tf.concat([origin, tf.cast(tables, tf.float32)], -1)

    both = tiles.apply(predict, z, tiles.GRID, family.STRIDE, 2 * tiles.GRID)
    origin, tables = tf.split(both[:, :y_size[0], :y_size[1]], 2, -1)
    return origin, tf.cast(tables, tf.int32)

  def _z_indexes(self, size: Sequence[tf.Tensor], setting: tf.Tensor) -> tf.Tensor:
    channels = self.arrays["hyper_steps"].shape[1]
    return tf.broadcast_to(self.level(setting) * channels + tf.range(channels),
                           [1, size[0], size[1], channels])

  def encode_strings(self, y: tf.Tensor, z: tf.Tensor,
                     setting: tf.Tensor) -> list[tf.Tensor]:
    """Codes the int32 symbols `z`, and `y` rounded to the grid that they give."""
    origin, tables = self._conditional(z, tf.shape(y)[1:3], setting)
    return [self._z_tables.encode(z, self._z_indexes(tf.shape(z)[1:3], setting)),
            self._y_tables.encode(range_coding.to_symbols(y - origin), tables)]

  def decode_strings(self, strings: Sequence[tf.Tensor], size: tf.Tensor,
                     setting: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    """The symbols of z and of y, and the origin of the latter."""
    z = self._z_tables.decode(strings[0], self._z_indexes(-(-size // tiles.GRID), setting))
    origin, tables = self._conditional(z, -(-size // family.STRIDE), setting)
    return z, self._y_tables.decode(strings[1], tables), origin

  def decode_pixels(self, strings: Sequence[tf.Tensor], size: tf.Tensor,
                    setting: tf.Tensor) -> tf.Tensor:
    _, symbols, origin = self.decode_strings(strings, size, setting)
    y_hat = (tf.cast(symbols, tf.float32) + origin) * self._steps(setting)
    return self.synthesis().pixels(y_hat, size[0], size[1])

  @abc.abstractmethod
  def plain_strings(self, latents: family.Latents,
                    setting: tf.Tensor) -> list[tf.Tensor]:
    """The strings of a file that carries nothing but the picture."""

  def seal(self, strings: Sequence[tf.Tensor], size: Sequence[int],
           setting: tf.Tensor, extras: bytes = b"",
           kind: container.Kind = container.Kind.PLAIN) -> list[tf.Tensor]:
    header = container.Header(
        kind, self.weights.fingerprint, size[0], size[1], setting,
        container.extras_checksum(extras))
    return container.seal(header, tf.stack(list(strings)))

  def write(self, latents: family.Latents, size: tuple[int, int],
            setting: tf.Tensor, extras: bytes) -> bytes:
    strings = self.plain_strings(latents, setting)
    return container.pack(self.seal(strings, size, setting, extras), extras)

  def open(self, data: bytes) -> "OpenFile":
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
    if (header.kind not in self.kinds
        or len(strings) != container.STRING_COUNTS[header.kind]
        or not 0 <= header.position <= POSITIONS * (len(self.lambdas) - 1)):
      raise errors.damaged("bad header")
    return OpenFile(header.kind, strings, tf.constant([header.height, header.width]),
                    tf.constant(header.position), extras)

  def read(self, data: bytes) -> tuple[np.ndarray, bytes]:
    file = self.open(data)
    with range_coding.failing_clearly():
      pixels = self.decode_pixels(file.strings, file.size, file.setting)
    return pixels.numpy(), file.extras


@dataclasses.dataclass(frozen=True)
class OpenFile:
  kind: int
  strings: Sequence[bytes]
  size: tf.Tensor
  setting: tf.Tensor
  extras: bytes


class MeanScaleCodec(PortableModel):
  """The latents are y and z, and y is rounded around its predicted mean."""

  kinds = (container.Kind.PLAIN,)

  def analyze(self, images: tf.Tensor, setting: tf.Tensor) -> family.Latents:
    y = self._analyze_y(images, family.STRIDE)
    z = self._hyper_analyze(y)
    return y / self._steps(setting), z / real(self.at_level("hyper_steps", setting))

  def bottleneck(self, latents: family.Latents, quantize: family.Quantizer,
                 setting: tf.Tensor) -> tuple[tf.Tensor, family.Latents]:
    y, z = latents
    z = quantize.side(z)
    mean, log_scale = self._predict(z, y, setting)
    residual = quantize(y - mean)
    side_bits = rates.factorized_bits(
        self.prior, z, real(self.at_level("hyper_steps", setting)))
    return ((mean + residual) * self._steps(setting),
            (rates.gaussian_bits(residual, log_scale), side_bits))

  def _locate(self, mean: tf.Tensor, indexes: tf.Tensor,
              setting: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    return real(mean) / self._steps(setting), indexes

  def plain_strings(self, latents: family.Latents,
                    setting: tf.Tensor) -> list[tf.Tensor]:
    y, z = latents
    return self.encode_strings(y, range_coding.to_symbols(z), setting)


def real(fixed: tf.Tensor) -> tf.Tensor:
  return tf.cast(fixed, tf.float32) / fixed_point.ONE
