"""Reading what a batch job wrote."""

import csv
import pathlib


def outputs(folder, pattern="*.tfci"):
  return {path.relative_to(folder).as_posix(): path.read_bytes()
          for path in pathlib.Path(folder).rglob(pattern)}


def rows(path):
  with open(path, newline="", encoding="utf-8") as file:
    return list(csv.DictReader(file))


def report(path):
  return {row["input"]: row for row in rows(path)}


def statuses(path):
  return {name: row["status"] for name, row in report(path).items()}
