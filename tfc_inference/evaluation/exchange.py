"""Curves in other programs' files: CSV, and CompressAI's JSON. Nothing here imports TensorFlow."""

import csv
import json
import math
import os
import re
import statistics
from collections.abc import Container, Iterable, Mapping, Sequence
from typing import Any

from tfc_inference import errors
from tfc_inference.evaluation import scores
from tfc_inference.system import files

# The points of one codec. Each has "bpp", and a score's column if that was measured.
Points = list[dict[str, float]]
_NAME_COLUMNS = ("codec", "method", "name")
_COLUMNS = {"bpp": "bpp"} | {key: score.column for score in scores.ALL
                             for key in (score.column, *score.keys)}
# A comment, Excel's hint of the delimiter, or nothing but delimiters.
_NO_ROW = re.compile(r'"?(#|sep=)|[\s,;"]*$')
_EXPECTED = ("give CompressAI's JSON, or a CSV file with the columns bpp and psnr, ms-ssim or "
             "ssimulacra2")


def read_all(paths: Iterable[str], taken: Container[str]) -> dict[str, Points]:
  """The curves of all files. One whose name is in use gets its file's path behind it."""
  found: dict[str, Points] = {}
  for path in paths:
    for name, points in read(path).items():
      found[f"{name} ({path})" if name in taken or name in found else name] = points
  return found


def read(path: str) -> dict[str, Points]:
  """Returns the curves of one file, by name. docs/commands.md lists the forms."""
  data, stem = files.read(path), os.path.splitext(os.path.basename(path))[0]
  with errors.about(path):
    try:
      text = data.decode(json.detect_encoding(data))
      found = (_from_json if text.lstrip().startswith(("{", "[")) else _from_csv)(text, stem)
    except UnicodeError as error:
      raise errors.Error("cannot read it, since its encoding is unknown; save it as "
                         "UTF-8") from error
    except (json.JSONDecodeError, csv.Error, RecursionError) as error:
      raise errors.Error(f"cannot read it ({errors.first_line(error)}); {_EXPECTED}") from error
    if not found or not all(found.values()):
      raise errors.Error(f"it has no points; {_EXPECTED}")
  return found


def is_kodak(names: Iterable[str]) -> bool:
  return {name.split(".")[0] for name in names} == {f"kodim{i:02}" for i in range(1, 25)}


def means(rows: Iterable[Mapping[str, Any]], columns: Sequence[str]) -> Points:
  """The mean over the images at each quality, as in the paper."""
  groups: dict[object, list[Mapping[str, Any]]] = {}
  for row in rows:
    groups.setdefault(row["quality"], []).append(row)
  return [{column: statistics.fmean(row.get(column, math.nan) for row in group)
           for column in columns} for group in groups.values()]


def to_json(name: str, description: str, points: Points) -> bytes:
  """Returns CompressAI's JSON, which can hold no lossless points and no unmeasured scores."""
  points = sorted((point for point in points if math.isfinite(point["psnr"])),
                  key=lambda point: point["bpp"])
  keys = {"bpp": "bpp", **{key: score.column for score in scores.ALL for key in score.keys},
          "encoding_time": "encode_seconds"}
  results = {key: [point[column] for point in points] for key, column in keys.items()
             if all(math.isfinite(point.get(column, math.nan)) for point in points)}
  content = {"name": name, "description": description, "results": results}
  return json.dumps(content, indent=2).encode() + b"\n"


def _from_json(text: str, stem: str) -> dict[str, Points]:
  content = json.loads(text, parse_int=float)
  results = content.get("results", content) if isinstance(content, dict) else None
  if not isinstance(results, dict):
    raise errors.Error(f"it has no object of results; {_EXPECTED}")
  # The result of a single model has numbers in place of lists.
  lists = {key: values if isinstance(values, list) else [values]
           for key, values in results.items() if key in _COLUMNS}
  _check_columns(lists)
  if len(set(map(len, lists.values()))) > 1:
    raise errors.Error("its lists differ in length; give each score one value for each bpp")
  name, rows = content.get("name"), zip(*lists.values(), strict=True)
  return {name if name and isinstance(name, str) else stem:
          [_point(dict(zip(lists, row, strict=True))) for row in rows]}


def _cells(text: str) -> list[list[str]]:
  """Returns a table's stripped cells, without comments and without empty rows and columns."""
  lines = [line for line in text.splitlines() if not _NO_ROW.match(line)]
  # Where a comma marks decimals, a semicolon or a tab parts the cells.
  first = re.sub(r'".*?"|,\s+', "", lines[0].strip(" ")) if lines else ""
  delimiter = next((mark for mark in ";\t" if mark in first), ",")
  rows = [[cell.strip() for cell in row]
          for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True)]
  used = {index for row in rows for index, cell in enumerate(row) if cell}
  return [[cell for index, cell in enumerate(row) if index in used] for row in rows if any(row)]


def _from_csv(text: str, stem: str) -> dict[str, Points]:
  if not (cells := _cells(text)):
    return {}
  header = [cell.lower() for cell in cells[0]]
  if len(header) == 2 and all(re.fullmatch(r"\d*[.,]?\d+", cell) for cell in header):
    # The results in TFC's repository have no header. No PSNR is as low as an MS-SSIM.
    header = ["bpp", "psnr" if _number("the score", header[1]) > 1 else "msssim"]
  else:
    del cells[0]
  _check_columns(header)
  if twice := [name for name in _COLUMNS if header.count(name) > 1]:
    raise errors.Error(f"it has two columns {twice[0]}; give one, and name each row's curve in a "
                       "column codec")
  if uneven := [row for row in cells if len(row) != len(header)]:
    raise errors.Error(f"the row {','.join(uneven[0])[:60]!r} does not have {len(header)} cells; "
                       "if a comma marks decimals, part the cells with semicolons")
  rows = [dict(zip(header, row, strict=True)) for row in cells]
  has_datasets = len({row.get("dataset") for row in rows}) > 1
  names = [next(filter(None, map(row.get, _NAME_COLUMNS)), "") for row in rows]
  if any(names) and not all(names):
    raise errors.Error(f"the row {','.join(cells[names.index('')])[:60]!r} names no curve, and "
                       "others do; give each row its curve's name")
  found: dict[str, list[dict[str, Any]]] = {}
  for index, row in enumerate(rows):
    name = names[index] or stem
    # A results.csv has a row for each image.
    quality = row.get("quality", index) if "image" in row else index
    found.setdefault(f"{name} on {row['dataset']}" if has_datasets else name, []).append(
        _point(row) | {"quality": quality})
  columns = sorted({_COLUMNS[key] for key in header if key in _COLUMNS})
  return {name: means(own, columns) for name, own in found.items()}


def _check_columns(names: Iterable[str]) -> None:
  columns = {_COLUMNS[name] for name in names if name in _COLUMNS}
  if "bpp" not in columns or len(columns) < 2:
    raise errors.Error(f"it has no {'score' if 'bpp' in columns else 'bpp'}; {_EXPECTED}")


def _point(row: Mapping[str, Any]) -> dict[str, float]:
  point = {_COLUMNS[key]: _number(key, value) for key, value in row.items() if key in _COLUMNS}
  if not 1e-9 < point["bpp"] < 1e9:
    raise errors.Error(f"a bpp of {point['bpp']:g} is no rate; give bits per pixel above 0")
  for score in scores.ALL:
    value = point.get(score.column, 0)
    if value < score.lowest or value > score.highest or 1e9 < value < math.inf:
      raise errors.Error(f"{value:g} is no {score.title}; give the plain value"
                         + (", not decibels" if value > score.highest == 1 else ""))
  return point


def _number(key: str, value: Any) -> float:
  try:
    return math.nan if value in ("", None) else float(
        # No rate or score reaches a thousand, so a comma cannot be what groups digits.
        value.replace(",", ".") if isinstance(value, str) else value)
  except (TypeError, ValueError) as error:
    raise errors.Error(f"{key} is {str(value)[:40]!r}, which is not a number") from error
