"""The entry points: set-up, and turning failures into one line."""

import argparse
import logging
import sys
from collections.abc import Callable, Sequence

import tqdm

from tfc_inference import errors
from tfc_inference.cli import commands, evaluate, flags
from tfc_inference.runtime import startup


class _Lines(logging.Handler):
  """Writes to the present stderr, one line a message, above any progress bar."""

  def emit(self, record: logging.LogRecord) -> None:
    text = errors.printable(record.getMessage())
    prefix = {logging.ERROR: "error: ", logging.WARNING: "warning: "}
    tqdm.tqdm.write(prefix.get(record.levelno, "") + text, sys.stderr)


def guarded(command: Callable[[argparse.Namespace], int | None],
            args: argparse.Namespace) -> int:
  """Runs a command, and returns its exit status."""
  startup.quiet()
  errors.log.handlers = [_Lines()]
  errors.log.setLevel(logging.INFO)
  errors.log.propagate = False
  try:
    return command(args) or 0
  except errors.Error as error:
    errors.log.error("%s", error)
    return 1
  except KeyboardInterrupt:
    errors.log.error("interrupted; run the same command again to go on")
    return 130
  except Exception as error:
    if not errors.is_out_of_memory(error):
      raise
    errors.log.error("out of memory; use smaller images, patches or batches")
    return 1


def run(argv: Sequence[str], bits_back: bool = False) -> int:
  args = flags.parse(argv, bits_back)
  command = evaluate.run if args.command == "evaluate" else getattr(commands, args.command)
  return guarded(command, args)


def main(bits_back: bool = False) -> None:
  """`examples/sga.py`, `examples/bb_sga.py` and `tfc-inference`."""
  # Not through `absl.app.run`: see `startup.import_tensorflow`.
  sys.exit(run(sys.argv, bits_back))
