"""The decoder of the paper's model."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

from tfc_inference.format import container
from tfc_inference.models import base_decoder, weights
from tfc_inference.models.hyperprior import stacks
from tfc_inference.networks import fixed_point, tiles
from tfc_inference.networks.backends import Array


class Decoder(base_decoder.Decoder):
  """The latents are y and z, and y is rounded around its predicted mean."""

  string_counts = {container.Kind.PLAIN: 2}  # noqa: RUF012
  receptive_field = 2 * tiles.STRIDE

  def __init__(self, source: weights.Weights, arrays: Mapping[str, Array] | None = None):
    super().__init__(source, arrays)
    self.hyper_synthesis = stacks.stored_network(self.arrays, "hyper_synthesis")
    self.synthesis_convs = stacks.stored_convs(self.arrays, "synthesis")

  @functools.cached_property
  def z_tables(self) -> Any:
    return self.backend.tables(weights.group(self.arrays, "z_tables"))

  def level(self, rate_index: Array) -> Array:
    """The nearest rate level, which chooses the steps and tables of z."""
    return (rate_index + container.INDEXES_PER_LEVEL // 2) // container.INDEXES_PER_LEVEL

  def at_level(self, name: str, rate_index: Array) -> Array:
    """The float64 row of the fixed-point array `name` at the nearest rate level."""
    row = self.backend.gather(self.arrays[name], self.level(rate_index))
    return self.backend.cast(row, "float64")

  def steps(self, rate_index: Array) -> Array:
    """The quantization step of each channel of y."""
    return self.backend.exp(fixed_point.real(self.between_levels("log_steps", rate_index)))

  def scale_indexes(self, log_scale: Array, rate_index: Array) -> Array:
    """The index of the Gaussian table for a fixed-point log-scale of the hyper-synthesis."""
    return self.nearest_scale(log_scale + self.between_levels("index_offsets", rate_index))

  def _locate(self, mean: Array, indexes: Array, rate_index: Array) -> tuple[Array, Array]:
    """From the exact mean and scale indexes: y's origin in steps, and tables."""
    return fixed_point.real(mean) / self.steps(rate_index), indexes

  def conditional(self, z: Array, y_size: base_decoder.Size,
                  rate_index: Array) -> tuple[Array, Array]:
    """The point that each symbol of y counts from, and the table that codes it."""
    backend, halves = self.backend, [self.arrays["index_offsets"].shape[1]] * 2

    def predict(z: Array) -> Array:
      inputs = backend.cast(z, "float64") * self.at_level("hyper_steps", rate_index)
      mean, log_scale = backend.split(self.hyper_synthesis(inputs), halves)
      origin, tables = self._locate(mean, self.scale_indexes(log_scale, rate_index), rate_index)
      return backend.concat([origin, backend.cast(tables, "float32")], -1)

    both = tiles.apply(predict, z, tiles.GRID, tiles.STRIDE, 2 * tiles.GRID)
    origin, tables = backend.split(both[:, :y_size[0], :y_size[1]], halves)
    return origin, backend.cast(tables, "int32")

  def z_indexes(self, z_size: base_decoder.Size, rate_index: Array) -> Array:
    """The table of each symbol of z, as int32 `[1, rows, columns, channels]`."""
    backend, channels = self.backend, self.arrays["hyper_steps"].shape[1]
    row = backend.cast(self.level(rate_index) * channels + backend.arange(channels), "int32")
    return backend.tile(row[None, None, None], [1, z_size[0], z_size[1], 1])

  def decode_strings(self, strings: Sequence[Array], size: base_decoder.Size,
                     rate_index: Array) -> tuple[Array, Array, Array]:
    """The symbols of z and of y, and the origin of the latter."""
    z_size, y_size = ([base_decoder.positions_along(side, stride) for side in (size[0], size[1])]
                      for stride in (tiles.GRID, tiles.STRIDE))
    reader = self.z_tables.reader(strings[0])
    z = reader.finish(reader.read(self.z_indexes(z_size, rate_index)))
    origin, tables = self.conditional(z, y_size, rate_index)
    reader = self.y_tables.reader(strings[1])
    return z, reader.finish(reader.read(tables)), origin

  def decode_latents(self, strings: Sequence[Array], size: base_decoder.Size,
                     rate_index: Array) -> Array:
    _, symbols, origin = self.decode_strings(strings, size, rate_index)
    return (self.backend.cast(symbols, "float32") + origin) * self.steps(rate_index)

  def synthesize(self, y: Array, rate_index: Array) -> Array:
    return (stacks.Stack(self.synthesis_convs)(y) + self.arrays["pixel_offset"]) * 255.
