"""The CSV report of a batch job."""

import csv
import dataclasses
import io
from collections.abc import Iterable, Mapping, Sequence

from tfc_inference.system import files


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


COLUMNS = [field.name for field in dataclasses.fields(Row)]


def path_in(output_dir: str, num_shards: int = 1, shard_index: int = 0) -> str:
  shard = f"-{shard_index}-of-{num_shards}" if num_shards > 1 else ""
  return files.join(output_dir, f"report{shard}.csv")


def write(rows: Iterable[Row], path: str) -> None:
  write_csv(path, COLUMNS, map(vars, sorted(rows, key=lambda row: row.input)))


def write_csv(path: str, columns: Sequence[str],
              rows: Iterable[Mapping[str, object]]) -> None:
  text = io.StringIO()
  writer = csv.writer(text)
  writer.writerow(columns)
  writer.writerows([_cell(row[column]) for column in columns] for row in rows)
  files.write(path, text.getvalue().encode("utf-8", "backslashreplace"))


def _cell(value: object) -> object:
  """Keeps a spreadsheet from running text as a formula."""
  if isinstance(value, float):
    return round(value, 6)
  if isinstance(value, str) and (value.lstrip().startswith(("=", "+", "-", "@"))
                                 or value.startswith(("\t", "\r", "'"))):
    return "'" + value
  return value
