"""The `info` command, for files and models. It needs TensorFlow only for TFC's models."""

import argparse

from tfc_inference import api, errors
from tfc_inference.cli import flags
from tfc_inference.format import container, extras, features, summary
from tfc_inference.images import metadata
from tfc_inference.models import folders, loading, table
from tfc_inference.system import files, finding

_CHANNELS = {"L": "1 channel (gray)", "LA": "2 channels (gray and alpha)",
             "RGB": "3 channels (RGB)", "RGBA": "4 channels (RGBA)"}
_KINDS: dict[int, str] = {container.Kind.BITS_BACK: "bits-back", container.Kind.SCREEN: "screen",
                          container.Kind.MIXED: "mixed",
                          container.Kind.ALBUM: "first image of an album"}


@flags.command(
    flags.flag("files", "The files, or - for stdin.", nargs="+", metavar="FILE"),
    flags.flag("--decode", "Decode each file too, and do not only check its checksum.", bool),
    flags.MAX_PIXELS, check=lambda parser, args, names: args.files.extend(names))
def info(args: argparse.Namespace) -> int:
  """Prints a line for each file or model. A bad one gets an error, and the rest go on."""
  status = 0
  resolver = loading.Resolver(args.model_path, args.bits_back) if args.decode else None
  for given in args.files:
    # Windows leaves patterns to the program.
    is_pattern = "*" in given and not files.exists(given)
    for path in finding.glob(given) if is_pattern else [given]:
      try:
        with errors.about(path):
          line = _describe_model(path) or _describe(files.read(path), args.max_pixels, resolver)
          print(errors.printable(f"{path}: {line}"))
      except errors.Error as error:
        errors.log.error("%s", error)
        status = 1
  return status


def _describe_model(path: str) -> str | None:
  """Returns a model's line, or None if `path` is no model."""
  if files.is_stream(path):
    return None
  if archive := folders.weights_path(path):
    source = folders.read_weights(archive)
    lambdas = source.config.lambdas
    count = sum(array.size for array in source.arrays.values())
    return ", ".join([
        f"a {source.config.kind.replace('_', '-')} model of tfc-inference",
        f"lambda{'s' * (len(lambdas) > 1)} " + " ".join(f"{each:g}" for each in lambdas),
        f"{count} weights in {len(files.read(archive))} bytes",
        f"fingerprint {source.fingerprint:08x}", "refines all its latents"])
  if table.tfc_models.is_model(path) or files.is_folder(path):
    return ", ".join(table.tfc_models.facts(path))
  return None


def _describe(data: bytes, max_pixels: int | None, resolver: loading.Resolver | None) -> str:
  """Returns a .tfci file's line. With a `resolver` the file is decoded too."""
  if data and not features.is_tfci(data):
    raise errors.Error("not a .tfci file, or damaged at its start")
  header = summary.of(data).header
  summary.check_pixels(data, max_pixels)
  if resolver is None:
    return ", ".join([*facts(data), "checksums match: whole" if header else "no checksum to check"])
  size = api.decode(resolver.for_file(data), data).size
  return ", ".join([*facts(data, size), "decoded, whole" if header else "decoded"])


def facts(data: bytes, size: tuple[int, int] | None = None) -> list[str]:
  """Returns what a .tfci file tells of itself. `size` is the decoded height and width."""
  file = summary.of(data)
  height, width = size or (file.height, file.width)
  found = ([f"{width}x{height} pixels",
            f"{len(data)} bytes ({8 * len(data) / (width * height):.4f} bpp)"] if height
           else ["size known only to the model", f"{len(data)} bytes"]) + [_CHANNELS[file.mode]]
  found += [f"{file.depth} bits"] * (file.depth > 8) + _describe_extras(file.extras)
  if (header := file.header) is None:
    maker = (f"model {file.model_name} of TFC's tfci.py" if file.model_name is not None
             else f"a model of TFC's {file.script}" if file.script else "a model made with TFC")
    return [*found, maker]
  name = folders.BUNDLED_BY_FINGERPRINT.get(header.fingerprint)
  found.append(_quality(header, is_bundled=name is not None))
  found += [_KINDS[header.kind]] if header.kind in _KINDS else []
  model = f"{name} ({header.fingerprint:08x})" if name else f"{header.fingerprint:08x}"
  return [*found, f"model {model}", f"format version {header.version}"]


def _describe_extras(own: bytes) -> list[str]:
  kept, records = extras.metadata(own), container.decode_records(container.split_extras(own)[0])
  found = {"lossy alpha": container.LOSSY_ALPHA in records, "grain": extras.has_grain(own),
           "EXIF": kept.exif, "XMP": kept.xmp, "GPS data": metadata.has_gps(kept)}
  return [name for name, is_there in found.items() if is_there]


def _quality(header: container.Header, is_bundled: bool) -> str:
  if header.kind in container.WITHOUT_LOSS:
    return "lossless"
  if header.rate_index == 0 and not is_bundled:
    return "quality 1 or the model's only one"
  return f"quality {round(1 + header.rate_index / container.INDEXES_PER_LEVEL, 2):g}"
