"""The evaluation's command line: `examples/evaluate.py` and `tfc-inference evaluate`."""

import argparse
import functools
import importlib.util
import os
from typing import TYPE_CHECKING

from tfc_inference import errors, loading, options
from tfc_inference.imaging import images
from tfc_inference.jobs import choice, tasks
from tfc_inference.runtime import files
from tfc_inference.storage import folders

if TYPE_CHECKING:
  from tfc_inference.inference import family

SUMMARY = "Measure methods and classical codecs on real files, with tables and plots."
_METHODS = options.METHODS + options.BITS_BACK_METHODS + options.CLASSICAL


def _methods(text: str) -> list[str]:
  names = list(dict.fromkeys(name.strip() for name in text.split(",")))
  if not set(names) <= set(_METHODS):
    raise argparse.ArgumentTypeError("choose from " + ",".join(_METHODS))
  return names


def qualities(text: str) -> list[float]:
  return sorted({float(part) for part in text.split(",")})


def add_flags(parser: argparse.ArgumentParser) -> None:
  parser.add_argument("--input_glob", required=True, help="The images.")
  parser.add_argument("--output_dir", required=True, help="Gets the tables and the plots.")
  parser.add_argument("--methods", type=_methods, default="none,soft",
                      help="Any of " + ", ".join(_METHODS) + ". Default: %(default)s.")
  parser.add_argument("--qualities", type=qualities, default="1,3,5,7",
                      help="From 1 to 7. Default: %(default)s.")
  parser.add_argument("--model_path", default=argparse.SUPPRESS,
                      help="The model. Default: as for compress.")
  parser.add_argument("--bits_back_model_path",
                      help="The model for the bb_ methods. Default: as for bb_sga.py.")


def run(args: argparse.Namespace) -> None:
  shared = options.Options(preset=args.preset, steps=args.steps, seed=args.seed)
  for quality in args.qualities:
    options.Options(quality)
  if not all(map(importlib.util.find_spec, ("bjontegaard", "matplotlib"))):
    raise errors.Error("the evaluation needs more packages; install the 'evaluate' extra")
  paths = files.glob(args.input_glob)
  for path in paths:
    images.read_size(path)
  files.check_writable(os.path.join(args.output_dir, "results.csv"))

  @functools.cache
  def load(bits_back: bool) -> tuple["family.Model", str]:
    given = args.bits_back_model_path if bits_back else args.model_path
    if bits_back and not given and args.model_path and folders.is_bits_back(args.model_path):
      given = args.model_path
    path = choice.path_for_compress(given, bits_back)
    return loading.load_model(path), folders.identity(path)

  def model_for(method: str) -> tuple["family.Model", str]:
    return load(method in options.BITS_BACK_METHODS)

  for method in set(args.methods) - set(options.CLASSICAL):
    model_for(method)
  from tfc_inference.evaluation import measuring
  from tfc_inference.evaluation import run as evaluation
  table = evaluation.evaluate(
      measuring.Bench(args.output_dir, model_for, shared),
      dict(zip(tasks.distinct_names(paths), paths, strict=True)), args.methods, args.qualities)
  for row in table:
    print("{method} against {anchor}: {bd_rate_percent:+.1f}% BD-rate, from {from_psnr} to "
          "{to_psnr} dB".format(**row))
