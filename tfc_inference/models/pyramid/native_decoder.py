"""The decoder of a pyramid where the C extension was built."""

import contextlib
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from tfc_inference import errors, native
from tfc_inference.format import grain as grain_lib
from tfc_inference.format import range_decoder
from tfc_inference.models import base_decoder
from tfc_inference.models.pyramid import decoder, program
from tfc_inference.networks import tiles
from tfc_inference.system import machine

# With less to do, a thread costs more than it saves.
_PIXELS_PER_THREAD = 2 ** 16


class NativeDecoder(decoder.Decoder):
  """Gives the symbols of its base class, and its pixels to within 1. It releases the GIL."""

  @functools.cached_property
  def program(self) -> np.ndarray:
    if native.extension.PROGRAM_LAYOUT != program.LAYOUT:
      raise errors.Error("the compiled decoder is from another version; install the package again")
    return program.record(self.weights)

  def coding(self, size: base_decoder.Size) -> contextlib.AbstractContextManager[None]:
    return contextlib.nullcontext()  # The C code has threads of its own, and uses no BLAS.

  def decode_latents(self, strings: Sequence[bytes], size: base_decoder.Size,
                     rate_index: int) -> np.ndarray:
    head, string = strings[:2]
    channels = native.extension.count_channels(self.program, head)
    rows, columns = self.shape_of(size)
    # A forged size is refused before it takes address space.
    least_bits = int(rows) * int(columns) * channels * self._fewest_bits
    _require(channels and least_bits <= range_decoder.most_bits(len(string)))
    y = np.empty((1, rows, columns, channels), np.int32)
    _require(native.extension.decode_symbols(self._job(size, rate_index), string, channels, y))
    return y

  def pixels(self, y: np.ndarray, size: base_decoder.Size, rate_index: int) -> np.ndarray:
    return self.draw(y, size, rate_index, b"")

  def draw(self, latents: np.ndarray, size: base_decoder.Size, rate_index: int, string: bytes,
           are_blocks: bool = False) -> np.ndarray:
    self._check_shape(latents, size, are_blocks)
    rgb = np.empty((*size, 3), np.uint8)
    _require(native.extension.draw_pixels(self._job(size, rate_index), latents,
                                          0 if are_blocks else latents.shape[-1], string, rgb))
    return rgb

  def blocks(self, y: np.ndarray, size: base_decoder.Size, rate_index: int) -> np.ndarray:
    self._check_shape(y, size, are_blocks=False)
    result = np.empty((*y.shape[:3], 3 * tiles.STRIDE ** 2), np.float32)
    native.extension.draw_blocks(self._job(size, rate_index), y, y.shape[-1], result)
    return result

  def add_grain(self, grain: grain_lib.Grain, rgb: np.ndarray) -> None:
    size = rgb.shape[:2]
    nodes = [grain_lib.nodes_along(side, grain.shift) for side in size]
    if grain.levels.shape != (2, *nodes) or rgb.shape[2:] != (3,):
      raise ValueError(f"{grain.levels.shape} are not the levels of an image of {rgb.shape}")
    native.extension.add_grain(self._job(size, 0), grain.shift, grain.levels, grain.seed, rgb)

  def _check_shape(self, latents: np.ndarray, size: base_decoder.Size, are_blocks: bool) -> None:
    channels = [3 * tiles.STRIDE ** 2] if are_blocks else [
        self.architecture.levels[-1].channels, self.ends[-1]]
    if (latents.shape[:-1] != (1, *self.shape_of(size)) or latents.shape[-1] not in channels
        or latents.dtype != (np.float32 if are_blocks else np.int32)):
      raise ValueError(f"{latents.dtype} {latents.shape} are not the latents of an image of {size}")

  @functools.cached_property
  def _fewest_bits(self) -> float:
    """Of any symbol."""
    return float(self.y_tables.bits.min())

  def _job(self, size: base_decoder.Size, rate_index: int) -> tuple[Any, ...]:
    height, width = size
    useful = height * width // _PIXELS_PER_THREAD
    threads = min(useful, machine.share_of_cores()) if useful > 1 else 1
    return self.program, native.instruction_set, threads, rate_index, height, width


def _require(is_whole: object) -> None:
  if not is_whole:
    raise range_decoder.lost()
