"""Many files on this machine, and the report of any job."""

import argparse
from collections.abc import Callable, Iterable, Sequence

import tqdm

from tfc_inference import errors
from tfc_inference.jobs import batch, report, tasks, workers
from tfc_inference.runtime import startup


def compress(args: argparse.Namespace, todo: Sequence[tasks.Task], first: workers.Worker,
             make_worker: Callable[[], workers.Worker]) -> int:
  gpus = startup.gpus()
  groups = batch.groups(todo, batch.GPU_GROUP_PIXELS if gpus else 0)
  return finish(args, batch.run(groups, first, make_worker, gpus))


def decompress(args: argparse.Namespace, todo: Sequence[tasks.Task],
               worker: workers.Worker) -> int:
  return finish(args, batch.run([[task] for task in todo], worker, lambda: worker, []))


def finish(args: argparse.Namespace, results: Iterable[report.Row]) -> int:
  """Writes the report even if the job is interrupted, and returns the status."""
  rows, path = [], report.path_in(args.output_dir, args.num_shards, args.shard_index)
  try:
    for row in results:
      rows.append(row)
      if args.verbose:
        figures = "" if row.bpp is None else f", {row.bpp:.4f} bpp, {row.psnr:.2f} dB"
        tqdm.tqdm.write(errors.printable(f"{row.input}: {row.status}{figures}"))
  finally:
    report.write(rows, path)
  failures = sum(row.status == "failed" for row in rows)
  if failures:
    errors.log.error("%d of %d files failed; see %s", failures, len(rows), path)
  return int(failures > 0)
