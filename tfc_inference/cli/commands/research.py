"""The commands that measure."""

import argparse
import functools
import importlib.util

from tfc_inference import errors, loading, options
from tfc_inference.cli import outputs, work
from tfc_inference.cli.commands import shared
from tfc_inference.storage import folders
from tfc_inference.system import files

_EVALUATION_OUTPUTS = {
    "results.csv": outputs.RESULTS, "bd_rate.csv": outputs.BD_RATES,
    **dict.fromkeys(("rate_distortion.png", "savings.png", "crops.png", "objective.png"),
                    outputs.image_kind("PNG"))}


def evaluate(args: argparse.Namespace) -> None:
  chosen = shared.options_of(args)
  for quality in args.qualities:
    options.Options(quality)
  if not all(map(importlib.util.find_spec, ("bjontegaard", "matplotlib"))):
    raise errors.Error("the evaluation needs more packages; install the 'evaluate' extra")
  paths = shared.image_paths(args.input_glob)
  outputs.check({files.join(args.output_dir, name): kind
                 for name, kind in _EVALUATION_OUTPUTS.items()}, paths, args.force)
  load = functools.cache(lambda bits_back: (
      loading.load(path := _evaluated_path(args, bits_back)), folders.identity(path)))
  models = {method: load(method in options.BITS_BACK_METHODS)
            for method in args.methods if method not in options.CLASSICAL}
  shared.check_device(args)
  work.evaluation.evaluate(args, paths, chosen, models)


def _evaluated_path(args: argparse.Namespace, bits_back: bool) -> str:
  given = args.bits_back_model_path if bits_back else args.model_path
  if bits_back and not given and args.model_path and folders.is_bits_back(args.model_path):
    given = args.model_path
  return loading.path_for_compress(given, bits_back)
