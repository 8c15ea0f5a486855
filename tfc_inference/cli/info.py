"""The `info` command, which needs no model and no TensorFlow."""

import argparse

from tfc_inference import errors
from tfc_inference.format import envelope, features, summary
from tfc_inference.storage import folders
from tfc_inference.system import files

# A header's position counts rate levels in this many parts.
_POSITIONS = 256
_CHANNELS = {"L": "1 channel (gray)", "LA": "2 channels (gray and alpha)",
             "RGB": "3 channels (RGB)", "RGBA": "4 channels (RGBA)"}
_KINDS: dict[int, str] = {envelope.Kind.BITS_BACK: "bits-back",
                          envelope.Kind.ALBUM: "first image of an album"}


def info(args: argparse.Namespace) -> int:
  """Prints a line for each file. One that is not whole gets an error, and the rest go on."""
  status = 0
  for given in args.files:
    # Windows leaves patterns to the program.
    is_pattern = "*" in given and not files.exists(given)
    for path in files.glob(given) if is_pattern else [given]:
      try:
        with errors.about(path):
          print(errors.printable(f"{path}: {_describe(files.read(path))}"))
      except errors.Error as error:
        errors.log.error("%s", error)
        status = 1
  return status


def _describe(data: bytes) -> str:
  if data and not features.is_tfci(data):
    raise errors.Error("not a .tfci file, or damaged at its start")
  file = summary.of(data)
  facts = [f"{file.width}x{file.height} pixels",
           f"{len(data)} bytes ({8 * len(data) / (file.width * file.height):.4f} bpp)",
           _CHANNELS[file.mode]]
  if (header := file.header) is None:
    return ", ".join([*facts, f"a model of TFC's {file.script}", "no checksum to check"])
  name = folders.BUNDLED_BY_FINGERPRINT.get(header.fingerprint)
  facts.append(_quality(header, is_bundled=name is not None))
  facts += [_KINDS[header.kind]] if header.kind in _KINDS else []
  model = f"{name} ({header.fingerprint:08x})" if name else f"{header.fingerprint:08x}"
  return ", ".join([*facts, f"model {model}", f"format version {header.version}", "whole"])


def _quality(header: envelope.Header, is_bundled: bool) -> str:
  if header.kind == envelope.Kind.LOSSLESS:
    return "lossless"
  if header.position == 0 and not is_bundled:
    return "quality 1 or the model's only one"
  return f"quality {round(1 + header.position / _POSITIONS, 2):g}"
