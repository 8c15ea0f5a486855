"""An evaluation's folder: its files, and how runs that share it keep from harming each other."""

import contextlib
import csv
import dataclasses
import itertools
import re
import time
from collections.abc import Iterable, Iterator, Sequence

from tfc_inference import errors
from tfc_inference.batch import tasks
from tfc_inference.evaluation import scores
from tfc_inference.system import files, stamps

RESULTS, TRACES = "results.csv", "objective.csv"
BD_TABLES = tuple(score.table for score in scores.ALL)
PLOTS = ("rate_distortion.png", "savings.png", "crops.png", "objective.png")
_CURVES = "curves"
_OWN_SUBFOLDER = re.compile(r"(files|earlier-\d+)/")


def curve_file(method: str) -> str:
  return f"{_CURVES}/{method}.json"


def readers_of(image: str) -> stamps.Stamp | None:
  """Returns the stamp for an output that shows `image`: its permissions, with today's date."""
  stamp = files.stamp_of(image)
  return stamp and dataclasses.replace(stamp, modified_ns=time.time_ns())


def without_outputs(paths: Sequence[str], folder: str) -> Sequence[str]:
  """Returns `paths` without the plots and coded files that an earlier run left in `folder`."""
  if not (files.exists(files.join(folder, RESULTS))
          and files.is_folder(files.join(folder, "files"))):
    return paths
  inside = tasks.from_root(folder).rstrip("/") + "/"
  kept = [path for path in paths if not (
      (name := tasks.from_root(path).removeprefix(inside)) in PLOTS or _OWN_SUBFOLDER.match(name))]
  return kept or paths


@contextlib.contextmanager
def claimed(folder: str) -> Iterator[None]:
  """Locks the folder against other evaluations. A killed run's lock is freed by the system."""
  with files.locked(files.join(folder, "files", ".lock"), 0) as is_free:
    if not is_free:
      raise errors.Error(f"{folder}: another evaluation is writing here; wait for it, or use "
                         "another --output_dir")
    yield


def keep_earlier(folder: str, planned: Iterable[tuple[str, str, float]]) -> None:
  """Copies the tables and plots aside unless each row's image, method and quality is `planned`."""
  path = files.join(folder, RESULTS)
  if not files.exists(path):
    return
  lines = files.read(path).decode("utf-8", "replace").splitlines(keepends=True)
  with contextlib.suppress(csv.Error, ValueError):
    rows = {_key(*row[:3]) for row in csv.reader(lines[1:]) if len(row) > 3}
    if rows <= set(itertools.starmap(_key, planned)):
      return
  target = next(name for count in itertools.count(1)
                if not files.exists(name := files.join(folder, f"earlier-{count}")))
  names = [RESULTS, TRACES, *BD_TABLES, *PLOTS]
  if files.is_folder(curves := files.join(folder, _CURVES)):
    names += [f"{_CURVES}/{name}" for name in files.names_in(curves) if name.endswith(".json")]
  for name in names:
    if files.exists(source := files.join(folder, name)):
      files.write(files.join(target, name), files.read(source), files.stamp_of(source))
  errors.log.warning("%s has other images, methods or qualities; its tables and plots are kept "
                     "in %s", path, target)


def _key(image: str, method: str, quality: str | float) -> tuple[str, str, float]:
  """Returns a row's key, which `report.write_csv` leaves equal though it escapes and rounds."""
  return image.encode("utf-8", "backslashreplace").decode().lstrip("'"), method, round(
      float(quality), 6)
