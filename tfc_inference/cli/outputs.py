"""Guards a command's outputs: refuses one that would destroy something, and warns of losses."""

import re
import sys
from collections.abc import Iterable, Mapping

from tfc_inference import errors
from tfc_inference.batch import report
from tfc_inference.format import features
from tfc_inference.images import opening
from tfc_inference.system import files

TFCI, ZIP = "a .tfci file", "a ZIP archive"
GPS = "GPS data inside, which --nokeep_metadata leaves out"
_HEAD_BYTES = 2 ** 16
# The first columns of the tables that commands write.
REPORT, RESULTS, BD_RATES = "a job's report", "a table of results", "a table of BD-rates"
_BY_START = {report.START: REPORT, b"image,method,quality,": RESULTS,
             b"method,anchor,bd_rate_percent,": BD_RATES, b"%PDF-": "a PDF file",
             b"PK\3\4": ZIP, b"\x1f\x8b": "a gzip archive"}
_CONTROL = re.compile(rb"[\0-\x08\x0e-\x1a]")


def image_kind(name: str) -> str:
  """Returns how messages call an image in the format that Pillow calls `name`."""
  return "a PDF file" if name == "PDF" else f"an image in {name} format"


def kind_of(data: bytes) -> str:
  """Returns how messages call a file that starts with `data`, such as `TFCI`."""
  head = data[:_HEAD_BYTES]
  if features.is_tfci(head):
    return TFCI
  # A spreadsheet may have saved a table again, with a byte-order mark.
  for start, kind in _BY_START.items():
    if head.removeprefix(b"\xef\xbb\xbf").startswith(start):
      return kind
  if name := opening.format_of(head):
    return image_kind(name)
  return "a file of other data" if _CONTROL.search(head) else "a text file"


def check(outputs: Mapping[str, str], inputs: Iterable[str | None], force: bool,
          advice: str = "", folder: str = "") -> None:
  """Runs `check_places` and `check_kind` on `outputs`, which maps paths in `folder` to kinds."""
  outputs = {files.join(folder, name): kind for name, kind in outputs.items()}
  check_places(outputs, inputs)
  for path, kind in outputs.items():
    check_kind(path, kind, force, advice)


def print_beside(output: str, *lines: str) -> None:
  """Prints to stdout, or to stderr if the file `output` goes there."""
  print(*lines, sep="\n", file=sys.stderr if files.is_standard_output(output) else sys.stdout)


def warn_if_larger(path: str, size: int, input_size: int, is_lossless: bool = False) -> None:
  if size > input_size:
    errors.log.warning("%s: at %d bytes this is larger than its input, at %d; keep the original%s",
                       path, size, input_size, "" if is_lossless else ", or ask for less quality")


def sizes(before: int, after: int) -> str:
  """Returns how a command's last line tells the bytes of its inputs and of its outputs."""
  return f"{before} bytes became {after}" + (f" ({after / before:.1%})" if before else "")


def check_places(outputs: Iterable[str], inputs: Iterable[str | None]) -> None:
  """Refuses an output that is an input, a folder, another output or unwritable, even if forced."""
  taken = {files.identity(path) for path in inputs if path and not files.is_stream(path)}
  for path in outputs:
    identity = files.STANDARD if files.is_standard_output(path) else files.identity(path)
    if identity in taken or (not files.is_stream(path) and files.is_folder(path)):
      raise errors.Error(f"{path}: this is an input, a folder or another output; give "
                         "another name for the output")
    taken.add(identity)
    files.check_writable(path)


def check_kind(path: str, kind: str, force: bool, advice: str = "") -> None:
  """Refuses to replace a file of another kind, and to fill a terminal with other than text."""
  if force:
    return
  if files.is_standard_output(path) and sys.stdout.isatty() and kind != "a text file":
    raise errors.Error(f"{path}: a terminal cannot show {kind}; redirect it, or add --force")
  if files.is_stream(path) or not files.exists(path):
    return
  head = files.read(path, _HEAD_BYTES)
  if head and (found := kind_of(head)) != kind:
    raise errors.Error(f"{path}: this is {found}, and would be replaced by {kind}; give another "
                       f"name or add --force{advice and ', or ' + advice}")
