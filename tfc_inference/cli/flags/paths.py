"""The flags that name inputs and outputs, for one file or for a batch."""

import argparse
import os

from tfc_inference.cli.flags import encoder
from tfc_inference.system import files

# Those that can be read again, which a rerun needs to tell a cut output from a changed one.
_FORMATS = ("png", "webp", "tif", "tiff", "jpg", "jpeg", "avif", "jp2", "qoi", "tga", "bmp", "ppm",
            "gif")


def add(parser: argparse.ArgumentParser, suffix: str) -> None:
  parser.add_argument("input_file", nargs="?",
                      help="The file to read, - for stdin, or a folder with --output_dir.")
  parser.add_argument("output_file", nargs="?",
                      help=f"The file to write, or - for stdout. Default: input_file + '{suffix}'.")
  parser.add_argument("--input_glob", help="Many files, in place of input_file.")
  parser.add_argument("--output_dir",
                      help="For a folder or --input_glob: gets an output for each, and a report.")
  parser.add_argument("--num_shards", type=int, default=1,
                      help="Into how many jobs a folder or --input_glob is split.")
  parser.add_argument("--shard_index", type=int, default=0,
                      help="Which of them this is, from 0.")
  if suffix != ".tfci":
    parser.add_argument("--output_format", type=lambda text: text.lower().lstrip("."),
                        choices=_FORMATS, help="For the files in --output_dir. Default: png.")
    # Without these, --output_format would make the short forms of --output_dir ambiguous.
    parser.add_argument(*("--output_"[:end] for end in range(3, 10)), dest="output_dir",
                        help=argparse.SUPPRESS)
    add_jobs(parser)


def check(parser: argparse.ArgumentParser, args: argparse.Namespace) -> None:
  is_batch = bool(args.output_dir)
  if (args.input_glob is None) == (args.input_file is None) or (
      args.output_file is not None if is_batch else args.input_glob is not None):
    parser.error("give either input_file, or a folder or --input_glob with --output_dir")
  if not 0 <= args.shard_index < args.num_shards:
    parser.error("--shard_index must be from 0 to --num_shards minus 1")
  if args.num_shards > 1 and not is_batch:
    parser.error("--num_shards needs a folder or --input_glob, and --output_dir")
  if vars(args).get("output_format") and not is_batch:
    parser.error("--output_format needs --output_dir; for one file, the suffix of output_file "
                 "chooses the format")
  if is_batch and (vars(args).get("side_info") or vars(args).get("side_info_out")):
    parser.error("side information goes with one input_file, not --output_dir")
  if args.input_file == vars(args).get("side_info") == files.STANDARD:
    parser.error("only one input can be -")


def place_names(parser: argparse.ArgumentParser, args: argparse.Namespace,
                 rest: list[str]) -> None:
  """Takes what argparse left over, which includes the file names that follow a flag."""
  end = rest.index("--") if "--" in rest else len(rest)
  names = rest[:end] + rest[end + 1:]
  has_flag = any(word.startswith("-") and word != files.STANDARD for word in rest[:end])
  if names and (has_flag or args.command not in ("compress", "decompress", "info")):
    parser.error("unrecognized arguments: " + " ".join(names))
  if args.command == "beam" and (args.input_glob is None) == (args.input_file is None):
    parser.error("give either a folder or --input_glob")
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


def add_jobs(parser: argparse.ArgumentParser) -> None:
  parser.add_argument("--jobs", type=encoder.count, metavar="N",
                      help="Processes for many files on the CPU. Default: one for each core, "
                           "as far as the memory allows.")


def add_beam(parser: argparse.ArgumentParser) -> None:
  parser.add_argument("input_file", nargs="?", metavar="folder", help="The folder of images.")
  parser.add_argument("--input_glob", help="The images, in place of a folder.")
  parser.add_argument("--output_dir", required=True, help="Gets NAME.tfci for each.")
  parser.add_argument("--pipeline_options", default="", metavar="FLAGS",
                      help="Beam's own flags, as --pipeline_options='--runner=...'.")
  parser.set_defaults(num_shards=1, shard_index=0)
