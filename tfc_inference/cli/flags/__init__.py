"""The command line's flags. Nothing here imports TensorFlow."""

import argparse
import dataclasses
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

import absl.logging  # Defines --logtostderr and the like.
from absl.flags import argparse_flags

from tfc_inference import __version__, errors, options
from tfc_inference.cli.flags import encoder, flagfiles, models, paths, research, training


class Parser(argparse_flags.ArgumentParser):
  """Reports a wrong flag in one line."""

  def error(self, message: str) -> NoReturn:
    print(errors.printable(f"error: {message} (see {self.prog} --help)"), file=sys.stderr)
    sys.exit(2)


def parse(argv: Sequence[str], bits_back: bool = False) -> argparse.Namespace:
  parser = Parser(description="Compresses images with a learned codec, and "
                              "searches for the latents that do it best.")
  parser.add_argument("--version", action="version", version=f"tfc-inference {__version__}")
  _add_shared(parser, bits_back)
  parser.set_defaults(verbose=False, model_path=None, bits_back=bits_back)
  commands = parser.add_subparsers(title="commands", dest="command", required=True)
  try:
    words = flagfiles.expand(argv[1:])
  except errors.Error as error:
    parser.error(f"--flagfile: {error}")

  def command(name: str, summary: str) -> argparse.ArgumentParser:
    # Adding absl's flags to every command would take most of the time here.
    own = commands.add_parser(name, help=summary, description=summary,
                              inherited_absl_flags=absl.flags.FLAGS if name in words else None)
    _add_shared(own, bits_back)
    if name in ("compress", "decompress", "pack_album", "beam", "evaluate"):
      own.add_argument("--force", action="store_true",
                       help="Replace a file even if it is of another kind than the output.")
    if name not in ("info", "export"):
      own.add_argument("--device", choices=options.DEVICES,
                       help="Where to compute. Default: auto, which is a GPU if one is usable.")
    return own

  training.add(command("train", "Train a model, or resume a killed run."))

  compress = command("compress", "Compress an image into a .tfci file.")
  paths.add(compress, ".tfci")
  encoder.add(compress)
  paths.add_jobs(compress)
  compress.add_argument("--side_info", metavar="FILE",
                        help="Bytes to carry in a bits-back file's free bits.")

  decompress = command("decompress", "Decode a .tfci file into an image file.")
  paths.add(decompress, ".png")
  decompress.add_argument("--side_info_out", metavar="FILE",
                          help="Also recover the side information, into FILE.")
  _add_limit(decompress)

  info = command("info", "Describe .tfci files, and check that they are whole.")
  info.add_argument("files", nargs="+", metavar="FILE", help="The files, or - for stdin.")
  info.add_argument("--decode", action="store_true",
                    help="Decode each file too, and do not only check its checksum.")
  _add_limit(info)

  export = command("export", "Write a bundled model as a SavedModel.")
  export.add_argument("directory", help="The folder to create.")

  pack = command("pack_album", "Compress many images into one bits-back file.")
  pack.add_argument("album", help="The file to write.")
  pack.add_argument("--input_glob", required=True, help="The images.")
  encoder.add(pack)

  unpack = command("unpack_album", "Decode every image of an album.")
  unpack.add_argument("album", help="The file to read.")
  unpack.add_argument("--output_dir", required=True, help="Gets NAME.png for each.")
  _add_limit(unpack)

  beam = command("beam", "Compress many images in an Apache Beam pipeline.")
  paths.add_beam(beam)
  encoder.add(beam)

  research.add_commands(command)

  try:
    args, rest = parser.parse_known_args(words)
  except absl.flags.Error as error:
    parser.error(f"--flagfile: {str(error).removeprefix('ERROR:: ')}")
  paths.place_names(commands.choices[args.command], args, rest)
  if args.command in ("compress", "decompress"):
    paths.check(commands.choices[args.command], args)
  return args


def _add_shared(parser: argparse.ArgumentParser, bits_back: bool) -> None:
  """These stand before or after the command, whose own defaults would undo the former."""
  parser.add_argument("--verbose", "-V", action="store_true", default=argparse.SUPPRESS,
                      help="Print metrics while training and after compressing.")
  models.add(parser, bits_back)


def _add_limit(parser: argparse.ArgumentParser) -> None:
  parser.add_argument("--max_pixels", type=encoder.count, metavar="N",
                      help="Refuse a file that claims more pixels than this.")


def fill(kind: type, args: argparse.Namespace, **overrides: object) -> Any:
  """Makes a dataclass from the flags that have its fields' names. Others keep their default."""
  return kind(**{field.name: getattr(args, field.name)
                 for field in dataclasses.fields(kind) if field.name in args} | overrides)
