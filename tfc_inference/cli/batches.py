"""The progress lines, the warnings, the report and the last line of any batch job."""

import argparse
import collections
import time
from collections.abc import Iterable, Sequence

import tqdm

from tfc_inference import errors
from tfc_inference.batch import planning, report, workers
from tfc_inference.cli import outputs
from tfc_inference.system import signals


def finish(args: argparse.Namespace, job: planning.Job, results: Iterable[report.Row],
           started: float) -> int:
  """Writes the report even if the job is interrupted, and returns the status."""
  path = report.path_in(args.output_dir, args.num_shards, args.shard_index)
  rows = [workers.failed(*each) for each in job.unreadable.items()]
  has_dropped_exif = False
  try:
    for other in job.others if args.verbose else ():
      tqdm.tqdm.write(errors.printable(f"{other}: left alone"))
    for row in results:
      rows.append(row)
      if row.drops_exif and not has_dropped_exif:
        has_dropped_exif = True
        outputs.warn_of_exif(row.input)
      if row.status == "done" and args.command != "decompress":
        outputs.warn_if_larger(row.output, row.bytes or 0, row.input_bytes or 0)
      if args.verbose:
        figures = "" if row.bpp is None else f", {row.bpp:.4f} bpp, {row.psnr:.2f} dB"
        tqdm.tqdm.write(errors.printable(f"{row.input}: {row.status}{figures}"))
  finally:
    with signals.held():
      report.write(rows, path)
      job.date_folders()
  failures = sum(row.status == "failed" for row in rows)
  if failures:
    errors.log.error("%d of %d files failed; see %s", failures, len(rows), path)
  print(summary(rows, len(job.others), time.monotonic() - started))
  return int(failures > 0)


def summary(rows: Sequence[report.Row], others: int, seconds: float) -> str:
  """The bytes are those of the files that have an output, from this run or an earlier one."""
  counts = collections.Counter(row.status for row in rows)
  whole = [row for row in rows if row.status != "failed"]
  before, after = sum(row.input_bytes or 0 for row in whole), sum(row.bytes or 0 for row in whole)
  parts = [f"{counts['done']} file{'s' * (counts['done'] != 1)} done",
           *(f"{counts[status]} {status}" for status in ("skipped", "failed") if counts[status])]
  if others:
    parts.append(f"{others} other file{'s' * (others != 1)} left alone")
  share = f" ({after / before:.1%})" if before else ""
  return f"{', '.join(parts)}: {before} bytes became {after}{share}, in {seconds:.1f} s"
