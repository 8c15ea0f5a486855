"""The commands that measure, and their flags."""

import argparse
from collections.abc import Callable

from tfc_inference import options
from tfc_inference.cli.flags import encoder

_EVALUATED = (options.REFINED, *options.METHODS, *options.BITS_BACK_METHODS, *options.CLASSICAL)


def add_commands(command: Callable[..., argparse.ArgumentParser]) -> None:
  _add_evaluation(command(
      "evaluate", "Measure methods and classical codecs on real files, with tables and plots."))


def _add_evaluation(parser: argparse.ArgumentParser) -> None:
  parser.add_argument("--input_glob", required=True, help="The images.")
  parser.add_argument("--output_dir", required=True, help="Gets the tables and the plots.")
  parser.add_argument("--methods", type=_methods, default=f"none,{options.REFINED}",
                      help="Any of " + ", ".join(_EVALUATED) + ". Default: %(default)s.")
  parser.add_argument("--qualities", type=qualities, default="1,3,5,7",
                      help="From 1 to 9. Default: %(default)s.")
  parser.add_argument("--bits_back_model_path",
                      help="The model for the bb_ methods. Default: as for bb_sga.py.")
  encoder.add_effort(parser)


def _methods(text: str) -> list[str]:
  names = list(dict.fromkeys(name.strip() for name in text.split(",")))
  if not set(names) <= set(_EVALUATED):
    raise argparse.ArgumentTypeError("choose from " + ",".join(_EVALUATED))
  return names


def qualities(text: str) -> list[float]:
  return sorted({float(part) for part in text.split(",")})
