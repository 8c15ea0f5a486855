"""The CSV report of a batch job."""

import contextlib
import csv
import dataclasses
import io
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from tfc_inference import errors
from tfc_inference.batch import origins, tasks
from tfc_inference.system import files, stamps


@dataclasses.dataclass(frozen=True)
class Row:
  """What became of one file. `status` is "done", "skipped" or "failed"."""

  input: str
  output: str
  status: str
  bytes: int | None = None
  bpp: float | None = None
  psnr: float | None = None
  error: str = ""
  input_bytes: int | None = None
  left_out: str = ""
  has_gps: bool = False  # For the job's last line. It is no column.

  def columns(self) -> dict[str, Any]:
    return {name: getattr(self, name) for name in COLUMNS}


COLUMNS = [field.name for field in dataclasses.fields(Row) if field.name != "has_gps"]
START = b"input,output,status,"
NAME = re.compile(r"report(-\d+-of-\d+)?\.csv")
# No job takes this long over its report, so a lock that lasts longer is stuck.
_LOCK_SECONDS = 60


def path_in(output_dir: str, num_shards: int = 1, shard_index: int = 0) -> str:
  """The path of a shard's report."""
  shard = f"-{shard_index}-of-{num_shards}" if num_shards > 1 else ""
  return files.join(output_dir, f"report{shard}.csv")


def write(rows: Iterable[Row], path: str) -> None:
  """Writes the report, and keeps those rows of other jobs in it that are still true."""
  folder, own = os.path.dirname(path), [row.columns() for row in rows]
  stamp = files.stamp_for_names((row["input"] for row in own), path)
  for row in own:  # As they will be read again.
    row.update({name: _encoded(row[name]).decode() for name in ("input", "output")})
  with files.locked(files.join(folder, origins.FOLDER, "lock"), _LOCK_SECONDS):
    earlier = _read(path)
    _recall_figures(own, earlier)
    merged = [*_still_true(earlier, own, folder), *own]
    write_csv(path, COLUMNS, sorted(merged, key=lambda row: row["input"]), stamp)


def _read(path: str) -> list[dict[str, Any]]:
  """A report's rows as text, or none for another kind of file. Older reports lack some columns."""
  data = files.read(path).removeprefix(b"\xef\xbb\xbf") if files.exists(path) else b""
  if data.startswith(START):
    with contextlib.suppress(csv.Error):
      return [{name: (row.get(name) or "").removeprefix("'") for name in COLUMNS}
              for row in csv.DictReader(io.StringIO(data.decode("utf-8", "replace"), newline=""))]
  return []


def _recall_figures(own: list[dict[str, Any]], earlier: list[dict[str, Any]]) -> None:
  """Gives each skipped row of `own` the bpp and PSNR that an earlier release did not record."""
  known = {(row["input"], row["output"], row["bytes"]): row for row in earlier}
  for row in own:
    made = known.get((row["input"], row["output"], str(row["bytes"])))
    if made and row["status"] == "skipped" and row["bpp"] is None:
      is_untrue = row["left_out"] and made["psnr"] == "inf"
      row.update(bpp=made["bpp"], psnr="" if is_untrue else made["psnr"])


def _still_true(earlier: list[dict[str, Any]], own: list[dict[str, Any]],
                folder: str) -> Iterable[dict[str, Any]]:
  """The earlier rows that are not outdated. Their paths may start from another directory."""
  inputs = {tasks.from_root(row["input"]) for row in own}
  outputs = {tasks.from_root(row["output"]) for row in own if row["output"]}
  failed = {tasks.from_root(row["input"]) for row in own if not row["output"]}
  pairs = {(row["input"], os.path.basename(row["output"])) for row in own}
  for row in earlier:
    if row["output"]:
      output = tasks.from_root(row["output"])
      is_stale = (output in outputs or (row["input"], os.path.basename(output)) in pairs
                  or tasks.from_root(row["input"]) in failed
                  or (tasks.name_in(folder, row["output"]) and _is_gone(row["output"])))
    else:
      is_stale = (tasks.from_root(row["input"]) in inputs or _is_gone(row["input"])
                  or (os.path.isdir(row["input"]) and os.access(row["input"], os.R_OK | os.X_OK)))
    if not is_stale:
      yield row


def _is_gone(path: str) -> bool:
  with contextlib.suppress(errors.Error):
    return not files.exists(path)
  return False


def write_csv(path: str, columns: Sequence[str], rows: Iterable[Mapping[str, object]],
              stamp: stamps.Stamp | None = None) -> None:
  """Writes a table in UTF-8, with floats rounded to six decimals."""
  text = io.StringIO()
  writer = csv.writer(text)
  writer.writerow(columns)
  writer.writerows([_cell(row[column]) for column in columns] for row in rows)
  files.write(path, _encoded(text.getvalue()), stamp)


def _encoded(text: str) -> bytes:
  return text.encode("utf-8", "backslashreplace")


def _cell(value: object) -> object:
  """A value as it is written. A quote keeps a spreadsheet from running text as a formula."""
  if isinstance(value, float):
    return round(value, 6)
  if isinstance(value, str) and (value.lstrip().startswith(("=", "+", "-", "@"))
                                 or value.startswith(("\t", "\r", "'"))):
    return "'" + value
  return value
