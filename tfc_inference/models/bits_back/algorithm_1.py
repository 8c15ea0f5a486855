"""Algorithm 1 of the paper: lossy bits-back coding, in which z carries side information.

encode(image, side information):
  1. Initialize y and q(z) with the inference networks.   `Codec.analyze`
  2. Optimize y by SGA, and q(z) by BBVI.                 the search, through `Codec.predict`
  3. Reset q(z) to reproducible_BBVI(y).                  `_Sender.write`, to line 5
  4. Decode the side information into z, under Q(z).
  5. Encode z under P(z), and y under P(y|z).

decode(file):
  6. Decode z and y, and synthesize the image.            `Coder.read_side_info`, to line 8
  7. Set q(z) to reproducible_BBVI(y).
  8. Encode z under Q(z), which gives the side information back.

Lines 9 and 10, reproducible_BBVI, are `bbvi.py`.
"""

import dataclasses
import math
import struct
from typing import TYPE_CHECKING

import numpy as np

from tfc_inference import errors
from tfc_inference.format import container
from tfc_inference.models.bits_back import bbvi, side_info
from tfc_inference.networks import gaussians, range_coding
from tfc_inference.options import BBVI_RATE_PARTS, MOST_BBVI_STEPS, Options
from tfc_inference.search import interface
from tfc_inference.tf_runtime import tf

if TYPE_CHECKING:
  from tfc_inference.models.bits_back import codec

# The `bbvi.Schedule`, at the start of a file's third string.
_SCHEDULE = struct.Struct("<HB")
_PAPER_SCHEDULE = bbvi.Schedule(MOST_BBVI_STEPS, rate=8)


def schedule(options: Options) -> bbvi.Schedule:
  """How BBVI runs under these options."""
  if options.method in ("bb_plain", "none"):
    return bbvi.Schedule(steps=0)
  short, long = bbvi.Schedule(), _PAPER_SCHEDULE
  steps = options.bbvi_steps
  if steps is None:
    steps = long.steps if options.preset == "paper" else short.steps
  if options.bbvi_learning_rate is not None:
    return bbvi.Schedule(int(steps), min(round(options.bbvi_learning_rate * BBVI_RATE_PARTS), 255))
  # A longer run ends lower with shorter steps.
  share = math.log(max(steps / short.steps, 1), long.steps / short.steps)
  return bbvi.Schedule(int(steps), round(short.rate * (long.rate / short.rate) ** share))


class Coder:
  """Both directions of the algorithm, for one model."""

  def __init__(self, model: "codec.Codec"):
    side_info.streams()  # Where they are missing, say so before the search and not after it.
    self.model = model

  def sender(self, size: tuple[int, int], options: Options, info: bytes,
             kind: container.Kind = container.Kind.BITS_BACK) -> interface.LatentCoder:
    """Returns the coder of an image of this height and width, whose files carry `info`."""
    return _Sender(self.model, size, self, schedule(options), info, kind)

  def read_side_info(self, data: bytes) -> bytes:
    receiver = self.model.receiver
    file = receiver.open(data)
    if file.kind == container.Kind.PLAIN:
      raise errors.Error("the file was written without bits-back coding, and has no "
                         "side information")
    head, rest = file.strings[2][:_SCHEDULE.size], file.strings[2][_SCHEDULE.size:]
    recorded = bbvi.Schedule(*_SCHEDULE.unpack(head.ljust(_SCHEDULE.size, b"\xff")))
    if recorded.steps > MOST_BBVI_STEPS:
      raise errors.damaged("bad BBVI settings")
    with receiver.backend.coding(file.size[0] * file.size[1]):
      z, symbols, origin = receiver.decode_strings(file.strings, file.size, file.rate_index)
    y = tf.constant(symbols + origin.astype(np.int32))
    lowest, tables, frequencies = self.posterior(y, tf.constant(file.rate_index), recorded)
    return side_info.recover(z - lowest, rest, tables, frequencies)

  def posterior(self, y: tf.Tensor, rate_index: tf.Tensor,
                steps: bbvi.Schedule) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """Returns Q(z): for each z its lowest possible symbol and its table, and the tables."""
    mean, deviation = self.model.bbvi(y, rate_index, steps)
    origin, tables = gaussians.TableIndex(self.model.arrays["q_counts"]).locate(mean, deviation)
    arrays = self.model.weights.arrays
    return (origin.numpy() + arrays["q_tables/lowest"][tables], tables.numpy(),
            range_coding.frequencies(arrays["q_tables/cdf"], arrays["q_tables/sizes"]))


@dataclasses.dataclass(frozen=True)
class _Sender(interface.LatentCoder):
  coder: Coder
  schedule: bbvi.Schedule
  info: bytes
  kind: container.Kind

  def write(self, latents: interface.Latents, rate_index: tf.Tensor,
            extras: bytes) -> tuple[container.Bitstream, int]:
    model = self.coder.model
    y = model.y_symbols(latents[0])
    lowest, tables, frequencies = self.coder.posterior(y, rate_index, self.schedule)
    places, rest, free_bits = side_info.choose(self.info, tables, frequencies)
    coded = model.encode_strings(tf.cast(y, tf.float32), tf.constant(lowest + places), rate_index)
    strings = [*(string.numpy() for string in coded),
               _SCHEDULE.pack(self.schedule.steps, self.schedule.rate) + rest]
    return model.wrap(self.kind, strings, self.size, int(rate_index), extras), free_bits
