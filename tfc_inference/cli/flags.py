"""Parses the command line, and defines the flags that several commands have."""

import argparse
import dataclasses
import functools
import importlib
import json
import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NoReturn

import absl.logging  # Defines --logtostderr and the like.
from absl.flags import argparse_flags

from tfc_inference import __version__, errors, options
from tfc_inference.models import folders, table
from tfc_inference.system import files

# Adds one flag to a parser.
Flag = Callable[[argparse.ArgumentParser], object]
# Each command's summary, and the module that has a `@command` of its name.
COMMANDS = {
    "train": ("train", "Train a model, or resume a killed run."),
    "compress": ("compress", "Compress an image into a .tfci file."),
    "decompress": ("compress", "Decode a .tfci file into an image file."),
    "info": ("info", "Describe .tfci files, and check that they are whole."),
    "view": ("view", "Show .tfci files in a browser, or write them as a web site."),
    "export": ("train", "Write a bundled model as a SavedModel."),
    "pack_album": ("albums", "Compress many images into one bits-back file."),
    "unpack_album": ("albums", "Decode every image of an album."),
    "beam": ("batches", "Compress many images in an Apache Beam pipeline."),
    "evaluate": ("evaluate",
                 "Measure methods and classical codecs on real files, with tables and plots."),
    "inspect": ("evaluate", "Show where the bits of an image go, before and after refinement.")}
_URL, _CACHE = table.published_models.URL_VARIABLE, table.published_models.CACHE_VARIABLE


class Parser(argparse_flags.ArgumentParser):
  """Reports a wrong flag in one line."""

  def error(self, message: str) -> NoReturn:
    print(errors.printable(f"error: {message} (see {self.prog} --help)"), file=sys.stderr)
    sys.exit(2)


def parse(argv: Sequence[str], bits_back: bool = False) -> argparse.Namespace:
  """Returns the flags, with the command's function as `run`. A wrong flag exits with status 2."""
  parser = Parser(description="Compresses images with a learned codec, and "
                              "searches for the latents that do it best.")
  parser.add_argument("--version", action="version", version=f"tfc-inference {__version__}")
  _add_global(parser, bits_back)
  parser.set_defaults(verbose=False, model_path=None, bits_back=bits_back, check=None)
  commands = parser.add_subparsers(title="commands", dest="command", required=True)
  try:
    words = list(_with_flagfiles(argv[1:]))
    for name, (module_name, summary) in COMMANDS.items():
      own = commands.add_parser(name, help=summary, description=summary, conflict_handler="resolve",
                                inherited_absl_flags=absl.flags.FLAGS if name in words else None)
      if name in words:  # No command waits for another's imports.
        _add_global(own, bits_back)
        getattr(importlib.import_module(f"{__package__}.{module_name}"), name)(own)
    args, rest = parser.parse_known_args(words)
  except (errors.Error, absl.flags.Error) as error:
    parser.error(f"--flagfile: {str(error).removeprefix('ERROR:: ')}")
  own, end = commands.choices[args.command], rest.index("--") if "--" in rest else len(rest)
  names = rest[:end] + rest[end + 1:]
  has_flag = any(word.startswith("-") and word != files.STANDARD for word in rest[:end])
  if names and (has_flag or not args.check):
    own.error("unrecognized arguments: " + " ".join(names))
  if args.check:
    args.check(own, args, names)
  args.bits_back |= any(vars(args).get(name) is not None for name in options.BBVI_SETTINGS)
  # A batch's workers inherit the environment.
  os.environ.update({name: getattr(args, name) for name in (_URL, _CACHE) if name in args})
  return args


def fill(kind: type, args: argparse.Namespace, **overrides: object) -> Any:
  """Makes a dataclass from the flags that have its fields' names. Others keep their default."""
  return kind(**{field.name: getattr(args, field.name)
                 for field in dataclasses.fields(kind) if field.name in args} | overrides)


def command(*flags: Flag, **defaults: Any) -> Callable[..., Flag]:
  """Decorates a command's function, which takes the parsed flags and may return an exit status.

  The result sets up the command's parser. Among `defaults` may be `check(parser, args, names)`, to
  check the flags together and take the file names after a flag, which argparse leaves over.
  """
  def set_up(run: Callable[..., int | None], parser: argparse.ArgumentParser) -> None:
    for add in flags:
      add(parser)
    parser.set_defaults(run=run, **defaults)
  return lambda run: functools.partial(set_up, run)


def flag(names: str, text: str, kind: Callable[[str], Any] = str, **keywords: Any) -> Flag:
  """Describes a flag: its spellings, its help, its value's type or `bool`, and argparse's rest."""
  keywords = ({"action": "store_true"} if kind is bool else {"type": kind}) | keywords
  return lambda parser: parser.add_argument(*names.split(), help=text, **keywords)


def _add_global(parser: argparse.ArgumentParser, bits_back: bool) -> None:
  """Adds the flags that stand before or after the command. A default would undo the former."""
  unset = functools.partial(flag, default=argparse.SUPPRESS)
  for add in (
      unset("--verbose -V", "Print metrics while training and after compressing.", bool),
      unset("--model_path", "Where train saves the model and the other commands find it, or the "
            f"name of a bundled model ({', '.join(folders.bundled_names())}), or a metagraph or a "
            f"published name of TFC's tfci.py. Default: {folders.DEFAULT_FOLDERS[bits_back]}, or "
            "the bundled model if that folder does not exist."),
      unset("--bits_back", argparse.SUPPRESS if bits_back else
            "Do what examples/bb_sga.py does: train and default to a bits-back model.", bool),
      unset("--url_prefix", "Where the models of tfci.py are downloaded from. "
            f"Default: ${_URL}, or that of tfci.py.", dest=_URL, metavar="URL"),
      unset("--metagraph_cache", f"A folder of your own to keep them in. Default: ${_CACHE}, or "
            "~/.cache/tfc-inference/metagraphs.", dest=_CACHE, metavar="DIR")):
    add(parser)


def count_to(most: int | None = None) -> Callable[[str], int]:
  """Returns the type of a flag that takes a whole number from 1."""
  def count(text: str) -> int:
    if not text.isdecimal() or not 1 <= int(text) <= (most or int(text)):
      raise argparse.ArgumentTypeError("give a whole number from 1" + f" to {most}" * bool(most))
    return int(text)

  return count


FORCE = flag("--force", "Replace a file even if it is of another kind than the output.", bool)
ALLOW_LOSS = flag("--allow_loss", "Take a file even if its further pages or frames, or most of its "
                  "levels, are lost.", bool)
DEVICE = flag("--device", "Where to compute. Default: auto, which is a GPU if one is usable.",
              choices=options.DEVICES)
MAX_PIXELS = flag("--max_pixels", "Refuse a file that claims more pixels.", count_to(),
                  metavar="N")
JOBS = flag("--jobs", "Worker processes for many files. Default: one for each core, as far as "
            "the memory allows.", count_to(), metavar="N")
SEARCH = (
    flag("--preset", "How long to search; paper is the published recipe.", choices=options.PRESETS),
    flag("--steps", "Steps, in place of the preset's.", int),
    flag("--learning_rate", "Adam's, for SGA and its four alternatives. This flag and the next "
         "three choose SGA if no method is given. Default: the paper's, which is 0.005 for SGA, "
         "and more in a run of under 2000 steps.", float, metavar="RATE"),
    flag("--start_temperature", "At step t the temperature is T * min(1, exp(-C * (t - DELAY))). "
         "Default: 0.5 for SGA.", float, metavar="T"),
    flag("--annealing_rate", "Default: 0.001 for 2000 steps of SGA, and in inverse proportion to "
         "the steps.", float, metavar="C"),
    flag("--annealing_delay", "Default: 693 of 2000 steps of SGA, and in proportion to the steps.",
         float, metavar="DELAY"),
    flag("--bbvi_steps", "From 0 to 2000: how long sender and receiver fit q(z) in bits-back "
         "coding. This flag and the next are recorded in the file, and choose bb_sga if no method "
         "is given. Default: 100, or 2000 with --preset paper.", int, metavar="N"),
    flag("--bbvi_learning_rate", "BBVI's first step in deviations of q(z), from 1/256 to 1. "
         "Default: 0.16 up to 100 steps, falling to 0.03 at 2000.", float, metavar="RATE"),
    flag("--seed", "For the search's noise.", int, default=0),
    flag("--max_seconds", "Shorten each image's search to fit. The bytes then vary between runs.",
         float, metavar="S"),
    flag("--metric", "What to search for. Default: perceptual when compress takes the default "
         "model and no --lambda, --target_psnr or method of the paper's, and otherwise mse.",
         choices=options.METRICS),
    flag("--nograin", "With --metric perceptual, put no grain in place of lost texture.", bool,
         action="store_false", dest="grain"),
    flag("--xla", "Whether XLA compiles the search. Default: auto, which is on a GPU.",
         choices=options.XLA_MODES))
OBJECTIVE = (
    flag("--quality", "From 1 (smallest) to 9, fractions too. Default: 6 where the default model "
         "aims at what people see, and otherwise 4.", float),
    flag("--lambda", "The trade-off to refine for. Default: the model's own.", float, dest="lmbda"),
    flag("--method", "Default: mean_field, or soft with one of TFC's models, or bb_sga with a "
         "bits-back model.", choices=options.METHODS + options.BITS_BACK_METHODS),
    flag("--importance", "A gray image of how much each pixel's error counts.", metavar="MASK"))
ENCODER = (
    *OBJECTIVE, *SEARCH,
    flag("--target_bpp", "Aim for 97%% to 100%% of this many bits per pixel.", float),
    flag("--target_psnr", "Aim for this PSNR in dB, or up to 0.15 dB more.", float),
    flag("--target_ssimulacra2", "Aim for this score, or up to 0.5 more: 70 is high quality, and "
         "90 looks lossless.", float, metavar="S"),
    flag("--lossless", "Keep every pixel, hidden colour included.", bool),
    flag("--exact_hidden", "Count the colour under transparent pixels too.", bool),
    flag("--exact_alpha", "Keep partly transparent pixels' alpha exactly too.", bool),
    flag("--keep_metadata", "Carry EXIF, XMP and the resolution in the file. This is the default, "
         "except with one of TFC's models.", bool, default=None),
    flag("--nokeep_metadata", "Leave them out, and so any GPS data.", bool, action="store_false",
         dest="keep_metadata", default=None),
    ALLOW_LOSS)


def _with_flagfiles(words: Iterable[str], parents: Sequence[str] = ()) -> Iterator[str]:
  """Puts each `--flagfile`'s flags in its place. absl would read it in the locale's encoding."""
  rest = iter(words)
  for word in rest:
    if word == "--":
      yield from (word, *rest)
    elif not (match := re.fullmatch(r"--?flagfile(?:=(.*))?", word, re.DOTALL)):
      yield word
    elif (path := next(rest, None) if match[1] is None else match[1].strip()) is None:
      raise errors.Error("give a file's name")
    elif path in parents:
      errors.log.warning("%s: the flagfile includes itself, and is read only once", path)
    elif path:
      yield from _with_flagfiles(_read_flagfile(path), [*parents, path])


def _read_flagfile(path: str) -> Iterator[str]:
  """Yields the lines that are no comments, with `--name "value"` as `--name=value`."""
  data = files.read(os.path.expanduser(path))
  for number, line in enumerate(data.decode(json.detect_encoding(data), "replace").splitlines(), 1):
    # Files that were joined have a byte-order mark in the middle, and DOS ends one with Ctrl-Z.
    line = line.strip("\ufeff\x1a").strip()
    if line and not line.startswith(("#", "//")):
      if "\ufffd" in line or "\0" in line:
        raise errors.Error(f"{path}: line {number} is not Unicode text; save the file as UTF-8")
      yield re.sub(r"""^(--\w+)(?:\s*=\s*|\s+)(["']?)(.*)\2$""", r"\1=\3", line)
