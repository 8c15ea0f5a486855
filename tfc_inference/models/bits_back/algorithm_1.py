"""Algorithm 1 of the paper from line 3 on: a file that carries side information."""

import dataclasses
import struct

import numpy as np

from tfc_inference import errors, options
from tfc_inference.format import container
from tfc_inference.models.bits_back import bbvi, side_info
from tfc_inference.models.bits_back import codec as bits_back_codec
from tfc_inference.networks import gaussians
from tfc_inference.search import interface
from tfc_inference.tf_runtime import packing, range_coding, tf

_SCHEDULE = struct.Struct("<HB")


def require_model(model: interface.Model) -> bits_back_codec.Codec:
  if not isinstance(model, bits_back_codec.Codec):
    raise errors.Error("side information and the bb_ methods need a bits-back model; "
                       "give the bundled one or one that bb_sga.py trained")
  side_info.streams()  # Where they are missing, say so before the search and not after it.
  return model


def schedule(chosen: options.Options) -> bbvi.Schedule:
  if chosen.method in ("bb_plain", "none"):
    return bbvi.Schedule(steps=0)
  if chosen.preset == "paper":
    return bbvi.Schedule(bbvi.MAX_STEPS, rate=8)
  return bbvi.Schedule()


@dataclasses.dataclass(frozen=True)
class Writer:
  """Writes files that carry `info`. It is a `trials.Writer`."""

  model: bits_back_codec.Codec
  schedule: bbvi.Schedule
  info: bytes
  kind: container.Kind = container.Kind.BITS_BACK

  def __call__(self, latents: interface.Latents, size: tuple[int, int],
               rate_index: tf.Tensor, extras: bytes) -> tuple[bytes, int]:
    y = self.model.y_symbols(latents[0])
    lowest, tables, frequencies = _posterior(self.model, y, rate_index, self.schedule)
    places, rest, free_bits = side_info.choose(self.info, tables, frequencies)
    strings = self.model.encode_strings(
        tf.cast(y, tf.float32), tf.constant(lowest + places), rate_index)
    strings.append(_SCHEDULE.pack(self.schedule.steps, self.schedule.rate) + rest)
    tensors = self.model.seal(strings, size, rate_index, extras, self.kind)
    return packing.pack(tensors, extras), free_bits


def read_side_info(model: interface.Model, data: bytes) -> bytes:
  model = require_model(model)
  file = model.receiver.open(data)
  if file.kind == container.Kind.PLAIN:
    raise errors.Error("the file was written without bits-back coding, and has no "
                       "side information")
  head, rest = file.strings[2][:_SCHEDULE.size], file.strings[2][_SCHEDULE.size:]
  recorded = bbvi.Schedule(*_SCHEDULE.unpack(head.ljust(_SCHEDULE.size, b"\xff")))
  if recorded.steps > bbvi.MAX_STEPS:
    raise errors.damaged("bad BBVI settings")
  with model.receiver.backend.coding(file.size[0] * file.size[1]):
    z, symbols, origin = model.receiver.decode_strings(file.strings, file.size, file.rate_index)
  y = tf.constant(symbols + origin.astype(np.int32))
  lowest, tables, frequencies = _posterior(model, y, tf.constant(file.rate_index), recorded)
  return side_info.recover(z - lowest, rest, tables, frequencies)


def _posterior(model: bits_back_codec.Codec, y: tf.Tensor, rate_index: tf.Tensor,
               steps: bbvi.Schedule) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
  """Q(z): for each z its lowest possible symbol and its table, and the tables."""
  mean, deviation = model.bbvi(y, rate_index, steps)
  origin, tables = gaussians.TableIndex(model.arrays["q_counts"]).locate(mean, deviation)
  arrays = model.weights.arrays
  return (origin.numpy() + arrays["q_tables/lowest"][tables], tables.numpy(),
          range_coding.frequencies(arrays["q_tables/cdf"], arrays["q_tables/sizes"]))
