"""The commands that measure."""

import argparse
import functools
import hashlib
import importlib.util
from collections.abc import Sequence

from tfc_inference import errors, options
from tfc_inference.cli import outputs, work
from tfc_inference.cli.commands import shared
from tfc_inference.evaluation import classical, exchange, folder, points
from tfc_inference.format import features
from tfc_inference.images import image_files
from tfc_inference.models import folders, loading
from tfc_inference.system import files

_PNG = outputs.image_kind("PNG")
_EVALUATION_OUTPUTS = {folder.RESULTS: outputs.RESULTS, **dict.fromkeys(folder.PLOTS, _PNG),
                       **dict.fromkeys(folder.BD_TABLES, outputs.BD_RATES)}
_INSPECTION_OUTPUTS = {**dict.fromkeys(("map.png", "channels.png", "strings.png"), _PNG),
                       **dict.fromkeys(("unrefined.tfci", "refined.tfci"), outputs.TFCI),
                       "latents.npz": outputs.kind_of(b"PK\3\4")}


def evaluate(args: argparse.Namespace) -> None:
  chosen = shared.options_of(args)
  for quality in args.qualities:
    options.Options(quality)
  for lmbda in args.lambdas or ():
    options.Options(lmbda=lmbda)
  _require_extra(args)
  for method in args.methods:
    classical.check(method)
  paths = folder.without_outputs(shared.image_paths(args.input_glob), args.output_dir)
  others = exchange.read_all(args.curves, args.methods)
  kinds = _EVALUATION_OUTPUTS | dict.fromkeys(map(folder.curve_file, args.methods),
                                              outputs.kind_of(b"{}"))
  outputs.check({files.join(args.output_dir, name): kind for name, kind in kinds.items()},
                [*paths, *args.curves], args.force)
  load = functools.cache(lambda bits_back: _sources(_evaluated_paths(args, bits_back)))
  methods = {method: points.of(
      method, [] if method in classical.NAMES else load(method in options.BITS_BACK_METHODS),
      args.qualities, args.lambdas) for method in args.methods}
  shared.check_device(args)
  work.evaluation.evaluate(args, paths, chosen, methods, others)


def inspect(args: argparse.Namespace) -> None:
  chosen = shared.options_of(args)
  _require_extra(args)
  data = files.read(args.input_file)
  if features.is_tfci(data):
    raise errors.Error(f"{args.input_file}: this is a compressed file; give inspect the image, "
                       "or give this to info")
  picture = image_files.from_file(data, args.input_file)
  shared.check_mask(args, chosen, picture)
  outputs.check({files.join(args.output_dir, name): kind
                 for name, kind in _INSPECTION_OUTPUTS.items()},
                [args.input_file, args.importance], args.force)
  path = shared.model_path(args)
  shared.choose_threads(chosen, path, [picture.size])
  model = loading.load(path)
  shared.check_device(args)
  work.inspection.inspect(args, model, chosen, picture)


def _require_extra(args: argparse.Namespace) -> None:
  if not all(map(importlib.util.find_spec, ("bjontegaard", "matplotlib"))):
    raise errors.Error(f"{args.command} needs more packages; install the 'evaluate' extra")


def _evaluated_paths(args: argparse.Namespace, bits_back: bool) -> Sequence[str]:
  plain = args.model_paths or ([] if args.model_path is None else [args.model_path])
  given = args.bits_back_model_path if bits_back else plain
  if bits_back and not given and all(map(folders.is_bits_back, plain)):
    given = plain
  return given or [loading.path_for_compress(None, bits_back)]


def _sources(paths: Sequence[str]) -> list[points.Source]:
  places = list(map(files.identity, paths))
  for index, path in enumerate(paths):
    if places[index] in places[:index]:
      raise errors.Error(f"{path}: this model is given twice; give each once")
  return [points.Source(path, loading.load(path), folders.identity(path), _digest(path))
          for path in paths]


def _digest(path: str) -> str:
  """Of a model without a fingerprint. A checkpoint's index has a checksum of every weight."""
  if folders.weights_path(path):
    return ""
  parts = ([files.join(path, folders.GRAPH_FILE), files.join(path, "variables", "variables.index")]
           if files.is_folder(path) else [path])
  return hashlib.sha256(b"".join(map(files.read, filter(files.exists, parts)))).hexdigest()
