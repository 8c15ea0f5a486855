"""The commands that measure, and their flags."""

import argparse
from collections.abc import Callable

from tfc_inference import options
from tfc_inference.cli.flags import encoder
from tfc_inference.evaluation import classical, scores

_EVALUATED = (options.REFINED, *options.METHODS, *options.BITS_BACK_METHODS, *classical.NAMES)


def add_commands(command: Callable[..., argparse.ArgumentParser]) -> None:
  _add_evaluation(command(
      "evaluate", "Measure methods and classical codecs on real files, with tables and plots."))
  _add_inspection(command(
      "inspect", "Show where the bits of an image go, before and after refinement."))


def _add_evaluation(parser: argparse.ArgumentParser) -> None:
  parser.add_argument("--input_glob", required=True, help="The images.")
  parser.add_argument("--output_dir", required=True, help="Gets the tables and the plots.")
  parser.add_argument("--methods", type=_methods, default=f"none,{options.REFINED}",
                      help="Any of " + ", ".join(_EVALUATED) + ". Default: %(default)s.")
  parser.add_argument("--qualities", type=qualities, default="1,3,5,7",
                      help="From 1 to 9, for one model and the classical codecs. "
                           "Default: %(default)s.")
  parser.add_argument("--curves", nargs="+", action="extend", default=[], metavar="FILE",
                      help="Other codecs' curves on the same images, as CSV or CompressAI's JSON.")
  parser.add_argument("--score", choices=scores.BY_NAME,
                      help="For the plots and the summary. Default: what --metric aims at.")
  encoder.add_effort(parser)
  # Here --model_path takes several, in place of the one that every command has.
  models = parser.add_argument_group("models", conflict_handler="resolve")
  models.add_argument("--model_path", nargs="+", dest="model_paths", metavar="MODEL",
                      help="A model, as for compress. Several single-rate models make one curve.")
  models.add_argument("--bits_back_model_path", nargs="+", metavar="MODEL",
                      help="The same for the bb_ methods. Default: as for bb_sga.py.")
  models.add_argument("--lambdas", type=_numbers, metavar="L,L,...",
                      help="What to refine each of those models for. Default: its own lambda.")


def _add_inspection(parser: argparse.ArgumentParser) -> None:
  parser.add_argument("input_file", help="The image, or - for stdin.")
  parser.add_argument("--output_dir", required=True,
                      help="Gets the pictures, latents.npz and the two compressed files.")
  parser.add_argument("--force", action="store_true",
                      help="Replace a file even if it is of another kind than the output.")
  parser.add_argument("--quality", type=float, help="As for compress.")
  parser.add_argument("--lambda", type=float, dest="lmbda", help="As for compress.")
  parser.add_argument("--method", choices=options.METHODS + options.BITS_BACK_METHODS,
                      help="As for compress.")
  parser.add_argument("--importance", metavar="MASK", help="As for compress.")
  encoder.add_effort(parser)


def _methods(text: str) -> list[str]:
  names = list(dict.fromkeys(name.strip() for name in text.split(",")))
  if not set(names) <= set(_EVALUATED):
    raise argparse.ArgumentTypeError("choose from " + ",".join(_EVALUATED))
  return names


def _numbers(text: str) -> list[float]:
  try:
    return [float(part) for part in text.split(",")]
  except ValueError as error:
    raise argparse.ArgumentTypeError("give numbers with commas between them") from error


def qualities(text: str) -> list[float]:
  """To the six digits that a file's name has, so that no two share a file."""
  return sorted({float(f"{number:g}") for number in _numbers(text)})
