"""The progress lines and the report of any batch job."""

import argparse
from collections.abc import Iterable

import tqdm

from tfc_inference import errors
from tfc_inference.jobs import report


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
