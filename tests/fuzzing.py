"""Feeds changed files to the readers. Shared by the seeded tests and the fuzzer.

For coverage-guided fuzzing: pip install atheris, then
  python tests/fuzzing.py -max_total_time=300 -len_control=0 -max_len=40 \\
    -timeout=30 -rss_limit_mb=2500
"""

import contextlib
import functools
import struct
import sys

import helpers

FILES = ("plain", "alpha", "bits-back", "album", "pyramid", "pyramid-details", "lossless",
         "exact", "screen", "mixed", "lossy-alpha", "lossless-16", "grain", "adapted")
_MODELS = [*[helpers.TINY] * 2, *[helpers.TINY_BITS_BACK] * 2, *[helpers.TINY_PYRAMID] * 9,
           helpers.TINY_GROWN]


@functools.cache
def _model(name):
  from tfc_inference.models import loading
  return loading.load(_MODELS[FILES.index(name)])


def _edited(data, edits):
  """Each four bytes of `edits` set, insert or cut at one place."""
  data = bytearray(data)
  for kind, place, value in struct.iter_unpack("<BHB", edits[:len(edits) // 4 * 4]):
    place %= len(data) + 1
    data[place:(place + 1, place + 1, place, None)[kind % 4]] = b"" if kind % 4 == 3 else [value]
  return bytes(data)


def resealed(data, part, edits):
  """Changes one field, one string or the extras, and makes the checksums right."""
  from tfc_inference.format import container
  header, strings, extras = container.unseal(data)
  (version, *fields), blobs = vars(header).values(), [*strings, extras]
  part %= len(fields) + len(blobs)
  if part < len(fields):
    fields[part] = int.from_bytes(edits[:8], "little", signed=True)
  else:
    blobs[part - len(fields)] = _edited(blobs[part - len(fields)], edits)
  *strings, extras = blobs
  numbers = [version, *fields[:-1], container.extras_checksum(extras)]
  return container.write([[*numbers, container.checksum(numbers, strings)], strings], extras)


def changed(choices):
  """The name of a pinned file, and that file with the changes that `choices` spell."""
  which, part, edits = *choices[:2].ljust(2, b"\0"), choices[2:]
  name = FILES[which % len(FILES)]
  data = (helpers.GOLDEN / f"{name}.tfci").read_bytes()
  return name, _edited(data, edits) if part % 8 == 7 else resealed(data, part // 8, edits)


def _pixels(decoder, data):
  import tfc_inference
  try:
    return decoder.read(data)[0]
  except tfc_inference.Error:
    return None


def read_changed(choices):
  """Every reader must either succeed or raise `Error`, and all backends must agree on which."""
  import tfc_inference
  from tfc_inference import api
  from tfc_inference.encoder import albums
  from tfc_inference.images import image_files
  name, data = changed(choices)
  model = _model(name)
  decoders = model.receiver, helpers.numpy_decoder(model), model.decoder
  assert len({_pixels(each, data) is None for each in decoders}) == 1
  with contextlib.suppress(tfc_inference.Error):
    image_files.encode_png(api.decode(model, data))
    if name == "album":
      list(albums.unpack(model, data))
    tfc_inference.read_side_info(model, data)


if __name__ == "__main__":
  import atheris
  sys.path.insert(0, str(helpers.ROOT))
  with atheris.instrument_imports(include=["tfc_inference"]):
    for golden in FILES:
      read_changed(bytes([FILES.index(golden), 7]))
  atheris.Setup(sys.argv, read_changed)
  atheris.Fuzz()
