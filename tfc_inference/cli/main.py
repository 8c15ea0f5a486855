"""The entry points: they run a command, and turn its failure into one line."""

import io
import logging
import os
import signal
import sys
import warnings
from collections.abc import Sequence

from tfc_inference import errors, options
from tfc_inference.cli import flags
from tfc_inference.system import signals, startup
from tfc_inference.tf_runtime import gpu_trial


class _Lines(logging.Handler):
  """Writes to the present stderr, one line a message, above any progress bar.

  A message that is marked `is_context` is written once, and then repeated with each error.
  """

  _context = ""

  def emit(self, record: logging.LogRecord) -> None:
    text = record.getMessage()
    if getattr(record, "is_context", False):
      if text == self._context:
        return
      self._context = text
    elif record.levelno == logging.ERROR and self._context:
      text += f" ({self._context})"
    prefix = {logging.ERROR: "error: ", logging.WARNING: "warning: "}.get(record.levelno, "")
    line = prefix + errors.printable(text)
    if tqdm := sys.modules.get("tqdm"):  # Until it is imported, there is no bar.
      tqdm.tqdm.write(line, sys.stderr)
    else:
      print(line, file=sys.stderr)


def run(argv: Sequence[str], bits_back: bool = False, owns_process: bool = False) -> int:
  """Runs a command line, and returns its exit status. `owns_process` allows global settings."""
  errors.log.handlers = [_Lines()]
  errors.log.setLevel(logging.INFO)
  errors.log.propagate = False
  args = flags.parse(argv, bits_back)
  if owns_process:
    startup.own_process(hide_gpus=vars(args).get("device") == "cpu")
    startup.after_import.append(gpu_trial.hide_failing)
  with signals.as_interrupts() as received:
    try:
      options.check_magnitudes(vars(args))
      return args.run(args) or 0
    except (KeyboardInterrupt, Exception) as error:
      # A library may have turned the interrupt into an error of its own.
      if received or isinstance(error, KeyboardInterrupt):
        errors.log.error("interrupted; run the same command again to go on")
        return 128 + (received[0] if received else signal.SIGINT)
      if isinstance(error, errors.Error):
        errors.log.error("%s", error)
      elif errors.is_out_of_memory(error):
        errors.log.error("out of memory; use smaller images, patches or batches")
      elif not isinstance(error, BrokenPipeError):  # The reader has enough, as with `| head`.
        raise
      return 1


def main(bits_back: bool = False) -> None:
  """Runs `sys.argv` and exits. The example scripts and `tfc-inference` call this."""
  # The reader reports damage itself, with the file's name.
  warnings.filterwarnings("ignore", module=r"PIL\.")
  if isinstance(sys.stdout, io.TextIOWrapper):  # A code page lacks the letters of some names.
    sys.stdout.reconfigure(errors="backslashreplace")
  # Not through `absl.app.run`: see `startup.import_tensorflow`.
  status = run(sys.argv, bits_back, owns_process=True)
  try:
    print(end="", flush=True)
  except OSError:  # Python would try again as it exits, and print a traceback.
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    status = status or 1
  sys.exit(status)
