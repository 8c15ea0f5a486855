"""Files of the pyramids that are made without TensorFlow, so that sanitizers can run the tests."""

import dataclasses
import functools

import helpers
import numpy as np

from tfc_inference.format import container, extras, grain, range_decoder
from tfc_inference.models import folders
from tfc_inference.models.pyramid import adaptation, decoder
from tfc_inference.networks import numpy_backend

_WEIGHTS = {each.fingerprint: each for each in map(folders.read_weights, [
    helpers.TINY_PYRAMID, helpers.TINY_GROWN, *map(folders.bundled_path,
                                                   ["pyramid-1", "pyramid-2"])])}
PINNED = {path.stem: data for path in sorted(helpers.GOLDEN.glob("*.tfci"))
          if container.fingerprint(data := path.read_bytes()) in _WEIGHTS}
WITH_LATENTS = [name for name, data in PINNED.items()
                if container.peek(data).kind in (container.Kind.PLAIN, container.Kind.MIXED)]


def weights_for(data):
  return _WEIGHTS[container.fingerprint(data)]


@functools.cache
def reference(name):
  """The NumPy decoder of a pinned file's model."""
  return decoder.Decoder(weights_for(PINNED[name]))


def range_coded(tables, parts):
  """The string of these symbols and indexes, as docs/file-format.md has it."""
  places = []
  for symbols, indexes in parts:
    symbols, indexes = np.ravel(symbols), np.ravel(indexes)
    own, sizes = symbols - tables.lowest[indexes], tables.sizes[indexes]
    is_escape = (own < 0) | (own >= sizes)
    distances = np.where(own < 0, -2 * own - 1, 2 * (own - sizes))[is_escape]
    digits = np.stack(np.divmod(distances, range_decoder.LOW_DIGITS), 1) + tables.starts[-2:]
    places += [tables.starts[indexes] + np.where(is_escape, sizes, own), digits.ravel()]
  places = np.concatenate(places)
  low, width, length = 0, 2 ** 32, 4
  for below, above in tables.cdf[places[:, None] + [0, 1]].tolist():
    low, width = low + (width * below >> 16), (width * above >> 16) - (width * below >> 16)
    if width <= 2 ** 16:
      low, width, length = low << 16, width << 16, length + 2
  low += next(step for bits in (32, 24, 16) if (step := -low % 2 ** bits) < width)
  return low.to_bytes(length, "big").rstrip(b"\0")


def made_up(model, size, rate_index=700, has_details=False, adapts=False, largest=3):
  """Returns random symbols for a NumPy decoder, and their file."""
  random, shape = np.random.default_rng(0), model.shape_of(size)
  channels = model.ends[-1] if has_details else model.architecture.levels[-1].channels
  y = random.integers(-largest, largest + 1, (1, *shape, channels), np.int32)
  y *= random.random(y.shape) < .1
  count = model.ends.index(channels) + 1
  head = bytes([count])
  if adapts:
    fields = adaptation.Adaptation(*(random.integers(4, size=each.shape, dtype=np.int32)
                                     for each in adaptation.Adaptation.none(numpy_backend, *shape)))
    head += range_coded(model.y_tables, fields.parts(model.table_index, [0, 7, 15]))
  groups = numpy_backend.split(y, model.architecture.context.sizes[:count])
  string = range_coded(model.y_tables, model.coder(rate_index).parts(groups))
  return y, model.wrap(container.Kind.PLAIN, [head, string], size, rate_index, b"")


def random_grain(height, width, shift=4):
  shape = 2, grain.nodes_along(height, shift), grain.nodes_along(width, shift)
  return grain.Grain(shift, np.random.default_rng(0).integers(0, grain.LEVELS, shape, np.uint8))


def with_grain(file, record):
  return dataclasses.replace(file, extras=extras.with_grain(file.extras, record))
