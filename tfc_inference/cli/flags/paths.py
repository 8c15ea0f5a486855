"""The flags that name inputs and outputs, for one file or for a batch."""

import argparse
import os

from tfc_inference.cli.flags import encoder
from tfc_inference.system import files


def add(parser: argparse.ArgumentParser, suffix: str) -> None:
  parser.add_argument("input_file", nargs="?", help="The file to read, or - for stdin.")
  parser.add_argument("output_file", nargs="?",
                      help=f"The file to write, or - for stdout. Default: input_file + '{suffix}'.")
  parser.add_argument("--input_glob", help="Many files, in place of input_file.")
  parser.add_argument("--output_dir", help=f"Gets NAME{suffix} for each, and a report.")
  parser.add_argument("--num_shards", type=int, default=1,
                      help="Into how many jobs --input_glob is split.")
  parser.add_argument("--shard_index", type=int, default=0,
                      help="Which of them this is, from 0.")


def check(parser: argparse.ArgumentParser, args: argparse.Namespace) -> None:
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


def place_names(parser: argparse.ArgumentParser, args: argparse.Namespace,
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


def add_jobs(parser: argparse.ArgumentParser) -> None:
  parser.add_argument("--jobs", type=encoder.count, metavar="N",
                      help="Processes for --input_glob on the CPU. Default: one for each core, "
                           "as far as the memory allows.")


def add_beam(parser: argparse.ArgumentParser) -> None:
  parser.add_argument("--input_glob", required=True, help="The images.")
  parser.add_argument("--output_dir", required=True, help="Gets NAME.tfci for each.")
  parser.add_argument("--pipeline_options", default="", metavar="FLAGS",
                      help="Beam's own flags, as --pipeline_options='--runner=...'.")
  parser.set_defaults(num_shards=1, shard_index=0)
