"""The command line's flags. Nothing here imports TensorFlow."""

import argparse
import dataclasses
import os
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

import absl.logging  # Defines --logtostderr and the like.
from absl.flags import argparse_flags

from tfc_inference import errors, options, settings
from tfc_inference.cli import flagfiles
from tfc_inference.families import kinds
from tfc_inference.storage import folders
from tfc_inference.system import files

_PRECISION_POLICIES = ("float32", "mixed_float16", "mixed_bfloat16", "float16",
                       "bfloat16")
_EVALUATED = (options.REFINED, *options.METHODS, *options.BITS_BACK_METHODS, *options.CLASSICAL)


class Parser(argparse_flags.ArgumentParser):
  """Reports a wrong flag in one line."""

  def error(self, message: str) -> NoReturn:
    print(errors.printable(f"error: {message} (see {self.prog} --help)"), file=sys.stderr)
    sys.exit(2)


def parse(argv: Sequence[str], bits_back: bool = False) -> argparse.Namespace:
  parser = Parser(description="Compresses images with a learned codec, and "
                              "searches for the latents that do it best.")
  _add_shared(parser, bits_back)
  parser.set_defaults(verbose=False, model_path=None, bits_back=bits_back)
  commands = parser.add_subparsers(title="commands", dest="command", required=True)

  def command(name: str, summary: str) -> argparse.ArgumentParser:
    own = commands.add_parser(name, help=summary, description=summary)
    _add_shared(own, bits_back)
    if name in ("compress", "decompress", "pack_album", "beam", "evaluate"):
      own.add_argument("--force", action="store_true",
                       help="Replace a file even if it is of another kind than the output.")
    if name not in ("info", "export"):
      own.add_argument("--device", choices=options.DEVICES,
                       help="Where to compute. Default: auto, which is a GPU if one is usable.")
    return own

  _add_training(command("train", "Train a model, or resume a killed run."))

  compress = command("compress", "Compress an image into a .tfci file.")
  _add_files(compress, ".tfci")
  _add_encoder_options(compress)
  compress.add_argument("--jobs", type=_count, metavar="N",
                        help="Processes for --input_glob on the CPU. Default: one for each core, "
                             "as far as the memory allows.")
  compress.add_argument("--side_info", metavar="FILE",
                        help="Bytes to carry in a bits-back file's free bits.")

  decompress = command("decompress", "Decode a .tfci file into an image file.")
  _add_files(decompress, ".png")
  decompress.add_argument("--side_info_out", metavar="FILE",
                          help="Also recover the side information, into FILE.")

  info = command("info", "Describe .tfci files, and check that they are whole.")
  info.add_argument("files", nargs="+", metavar="FILE", help="The files, or - for stdin.")

  export = command("export", "Write a bundled model as a SavedModel.")
  export.add_argument("directory", help="The folder to create.")

  pack = command("pack_album", "Compress many images into one bits-back file.")
  pack.add_argument("album", help="The file to write.")
  pack.add_argument("--input_glob", required=True, help="The images.")
  _add_encoder_options(pack)

  unpack = command("unpack_album", "Decode every image of an album.")
  unpack.add_argument("album", help="The file to read.")
  unpack.add_argument("--output_dir", required=True, help="Gets NAME.png for each.")

  beam = command("beam", "Compress many images in an Apache Beam pipeline.")
  beam.add_argument("--input_glob", required=True, help="The images.")
  beam.add_argument("--output_dir", required=True, help="Gets NAME.tfci for each.")
  beam.add_argument("--pipeline_options", default="", metavar="FLAGS",
                    help="Beam's own flags, as --pipeline_options='--runner=...'.")
  _add_encoder_options(beam)
  beam.set_defaults(num_shards=1, shard_index=0)

  _add_evaluation(command(
      "evaluate", "Measure methods and classical codecs on real files, with tables and plots."))

  try:
    args, rest = parser.parse_known_args(flagfiles.expand(argv[1:]))
  except (absl.flags.Error, errors.Error) as error:
    parser.error(f"--flagfile: {str(error).removeprefix('ERROR:: ')}")
  _place_names(commands.choices[args.command], args, rest)
  if args.command in ("compress", "decompress"):
    _check_files(commands.choices[args.command], args)
  return args


def _add_shared(parser: argparse.ArgumentParser, bits_back: bool) -> None:
  """These stand before or after the command, whose own defaults would undo the former."""
  parser.add_argument("--verbose", "-V", action="store_true", default=argparse.SUPPRESS,
                      help="Print metrics while training and after compressing.")
  parser.add_argument(
      "--model_path", default=argparse.SUPPRESS,
      help="Where train saves the model and the other commands find it, or the name of a "
           f"bundled model ({', '.join(folders.BUNDLED_BY_FAMILY.values())}). Default: "
           f"{folders.DEFAULT_FOLDERS[bits_back]}, or the bundled model if that "
           "folder does not exist.")
  parser.add_argument(
      "--bits_back", action="store_true", default=argparse.SUPPRESS,
      help=argparse.SUPPRESS if bits_back else "Do what examples/bb_sga.py does: "
      "train and default to a bits-back model.")


def _place_names(parser: argparse.ArgumentParser, args: argparse.Namespace,
                 rest: list[str]) -> None:
  """Takes what argparse left over, which includes the file names that follow a flag."""
  end = rest.index("--") if "--" in rest else len(rest)
  names = rest[:end] + rest[end + 1:]
  has_flag = any(word.startswith("-") and word != files.STANDARD for word in rest[:end])
  if names and (has_flag or args.command not in ("compress", "decompress", "info")):
    parser.error("unrecognized arguments: " + " ".join(names))
  if args.command == "info":
    args.files += names
  elif names:
    names = [name for name in (args.input_file, args.output_file) if name is not None] + names
    if len(names) > 2:
      parser.error(f"give one input and one output, not {len(names)} names; "
                   + batch_advice(names[0]))
    args.input_file, args.output_file = [*names, None][:2]


def batch_advice(example: str) -> str:
  """For a user whose shell has expanded a pattern."""
  return f'for many files use --input_glob "*{os.path.splitext(example)[1]}" --output_dir DIR'


def _add_training(parser: argparse.ArgumentParser) -> None:
  defaults = {field.name: field.default
              for field in dataclasses.fields(settings.Settings)}

  def flag(name: str, kind: type, text: str, **kwargs: Any) -> None:
    dest = "lmbda" if name == "lambda" else name
    if kind is bool:
      kwargs["action"] = "store_true"
    else:
      kwargs["type"] = kind
      text += "" if defaults[dest] is None else " Default: %(default)s."
    parser.add_argument(f"--{name}", dest=dest, default=defaults[dest], help=text,
                        **kwargs)

  flag("lambda", float, "Weight of the squared error against bits per pixel. "
       "Default: 0.01, or the warm start's.")
  flag("train_glob", str, "Training images. Default: CLIC from tensorflow-datasets.")
  flag("num_filters", int, "Channels of each layer. Default: 192, or the warm start's.")
  flag("num_scales", int, "How many Gaussians get a range-coding table.")
  flag("scale_min", float, "Their smallest standard deviation.")
  flag("scale_max", float, "Their largest standard deviation.")
  flag("train_path", str, "Folder for TensorBoard logs and the backup.")
  flag("batchsize", int, "Patches in a batch, over all devices.")
  flag("patchsize", int, "Side of a patch in pixels.")
  flag("epochs", int, "Epochs to train. The learning rate ends at zero with the last.")
  flag("steps_per_epoch", int, "Batches between validations and backups.")
  flag("max_validation_steps", int, "Most batches in a validation; -1 for a patch "
       "from every image.")
  flag("preprocess_threads", int, "Threads that decode images.")
  flag("precision_policy", str, "Keras precision policy. Default: mixed_bfloat16 "
       "for soap on a CPU that has it, otherwise float32.", choices=_PRECISION_POLICIES)
  flag("check_numerics", bool, "Stop at the first NaN or infinity in any tensor.")
  flag("architecture", str, "The model family. Default: hyperprior, which is the paper's, or "
       "the warm start's.", choices=[name for name in kinds.having("starting")
                                     if name != "bits_back"])
  flag("validation_glob", str, "Images to set aside from training, and to validate on whole.")
  flag("num_latents", int, "Channels of y. Default: --num_filters.")
  flag("variable_rate", bool, "Train one model for all qualities.")
  flag("optimizer", str, "adam is the recipe of bmshj2018.py.", choices=("soap", "adam"))
  flag("learning_rate", float, "Default: 1e-4 for adam. For soap 1e-3, or 6e-3 for a "
       "pyramid, and 0.3 times that with a warm start.")
  flag("final_learning_rate", float, "For one stage of a longer run: go straight from "
       "--learning_rate to this.")
  flag("keep_layers", bool, "Give a pyramid no filter and no stretch that it does not have yet.")
  flag("warm_start", str, "Start from the model at this path, or from 'bundled'.")
  flag("realign", bool, "Make the warm start's latents sparse, and train a new hyperprior.")
  flag("augment", bool, "Turn, mirror and sometimes recolour the patches.")
  flag("harden", bool, "Show fewer blank patches, and some with grain or sharp patterns.")
  flag("refine_steps", int, "For a pyramid's last stage: refine most patches for so many steps.")
  flag("seed", int, "For the first weights, the patches and the noise.")


def _add_files(parser: argparse.ArgumentParser, suffix: str) -> None:
  parser.add_argument("input_file", nargs="?", help="The file to read, or - for stdin.")
  parser.add_argument("output_file", nargs="?",
                      help=f"The file to write, or - for stdout. Default: input_file + '{suffix}'.")
  parser.add_argument("--input_glob", help="Many files, in place of input_file.")
  parser.add_argument("--output_dir", help=f"Gets NAME{suffix} for each, and a report.")
  parser.add_argument("--num_shards", type=int, default=1,
                      help="Into how many jobs --input_glob is split.")
  parser.add_argument("--shard_index", type=int, default=0,
                      help="Which of them this is, from 0.")


def _check_files(parser: argparse.ArgumentParser, args: argparse.Namespace) -> None:
  is_batch = args.input_glob is not None
  if is_batch == (args.input_file is not None) or is_batch != bool(args.output_dir):
    parser.error("give either input_file, or --input_glob with --output_dir")
  if not 0 <= args.shard_index < args.num_shards:
    parser.error("--shard_index must be from 0 to --num_shards minus 1")
  if args.num_shards > 1 and not is_batch:
    parser.error("--num_shards needs --input_glob")
  if is_batch and (vars(args).get("side_info") or vars(args).get("side_info_out")):
    parser.error("side information goes with one input_file, not --input_glob")
  if args.input_file == vars(args).get("side_info") == files.STANDARD:
    parser.error("only one input can be -")


def _add_encoder_options(parser: argparse.ArgumentParser) -> None:
  parser.add_argument("--quality", type=float,
                      help="From 1 (smallest) to 9, fractions too. Default: 4.")
  parser.add_argument("--lambda", type=float, dest="lmbda",
                      help="The trade-off to refine for. Default: the model's own.")
  parser.add_argument("--target_bpp", type=float,
                      help="Aim for 97%% to 100%% of this many bits per pixel.")
  parser.add_argument("--target_psnr", type=float,
                      help="Aim for this PSNR in dB, or up to 0.15 dB more.")
  parser.add_argument("--method", choices=options.METHODS + options.BITS_BACK_METHODS,
                      help="Default: mean_field, or soft with one of TFC's models, or bb_sga with "
                           "a bits-back model.")
  parser.add_argument("--importance", metavar="MASK",
                      help="A gray image that says how much each pixel's error counts.")
  parser.add_argument("--exact_hidden", action="store_true",
                      help="Count the colour under transparent pixels too.")
  parser.add_argument("--keep_metadata", action="store_true",
                      help="Carry EXIF, XMP and the resolution in the file.")
  _add_effort(parser)


def _count(text: str) -> int:
  if not text.isdecimal() or not int(text):
    raise argparse.ArgumentTypeError("give a whole number from 1")
  return int(text)


def _methods(text: str) -> list[str]:
  names = list(dict.fromkeys(name.strip() for name in text.split(",")))
  if not set(names) <= set(_EVALUATED):
    raise argparse.ArgumentTypeError("choose from " + ",".join(_EVALUATED))
  return names


def qualities(text: str) -> list[float]:
  return sorted({float(part) for part in text.split(",")})


def _add_evaluation(parser: argparse.ArgumentParser) -> None:
  parser.add_argument("--input_glob", required=True, help="The images.")
  parser.add_argument("--output_dir", required=True, help="Gets the tables and the plots.")
  parser.add_argument("--methods", type=_methods, default=f"none,{options.REFINED}",
                      help="Any of " + ", ".join(_EVALUATED) + ". Default: %(default)s.")
  parser.add_argument("--qualities", type=qualities, default="1,3,5,7",
                      help="From 1 to 9. Default: %(default)s.")
  parser.add_argument("--bits_back_model_path",
                      help="The model for the bb_ methods. Default: as for bb_sga.py.")
  _add_effort(parser)


def _add_effort(parser: argparse.ArgumentParser) -> None:
  parser.add_argument("--preset", choices=options.PRESETS,
                      help="How long to search; paper is the published recipe.")
  parser.add_argument("--steps", type=int, help="Steps, in place of the preset's.")
  parser.add_argument("--seed", type=int, default=0, help="For the search's noise.")
  parser.add_argument("--max_seconds", type=float, metavar="S",
                      help="Shorten each image's search to fit. The bytes then vary between runs.")
  parser.add_argument("--metric", choices=options.METRICS, help="What to search for. Default: mse.")
  parser.add_argument("--xla", choices=options.XLA_MODES,
                      help="Whether XLA compiles the search. Default: auto, which is on a GPU.")


def fill(kind: type, args: argparse.Namespace, **overrides: object) -> Any:
  """Makes a dataclass from the flags that have its fields' names. Others keep their default."""
  return kind(**{field.name: getattr(args, field.name)
                 for field in dataclasses.fields(kind) if field.name in args} | overrides)
