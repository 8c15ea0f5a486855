"""Batch jobs: `compress` and `decompress` of many files, and `beam`."""

import argparse
import collections
import dataclasses
import functools
import time
from collections.abc import Callable, Iterable, Sequence

import tqdm

from tfc_inference import errors
from tfc_inference.batch import planning, report, run, tasks, workers
from tfc_inference.cli import flags, inputs, outputs
from tfc_inference.cli.flags import flag
from tfc_inference.images import formats
from tfc_inference.models import folders
from tfc_inference.system import signals, startup
from tfc_inference.tf_runtime import devices


def compress(args: argparse.Namespace) -> int:
  """Compresses in worker processes, whose searches run on this process's GPUs if it has any."""
  started, options = time.monotonic(), inputs.options_of(args)
  job, path = _plan(args, tasks.TFCI), inputs.model_path(args)
  if archive := folders.weights_path(path):  # As loading does, which may be left to the workers.
    startup.prefer_onednn()
  processes = run.process_count(job.todo, args.jobs, path)
  runner: Callable[..., Iterable[report.Row]] = run.run
  if processes and devices.may_use_gpu(args.device):
    configs = devices.choose(args.device)
    if len(configs) == 1 and not configs[0].is_gpu:
      options = dataclasses.replace(options, device="cpu")  # No worker tries the GPU again.
    elif archive and folders.read_weights(archive).config.family != "bits_back":
      runner = run.run_beside_gpus
    else:  # BBVI belongs on the GPU too, and so do the coding tables of TFC's own models.
      processes = 0
  if not processes:
    inputs.choose_threads(options, path, map(run.size_of, job.todo))
  make_worker = functools.partial(workers.Compressor, path, options, show_progress=not processes,
                                  reader=inputs.reader_of(args))
  rows = runner(job.todo, make_worker, processes)
  if args.verbose:
    inputs.check_device(args, processes)
  return _finish(args, job, rows, started)


def decompress(args: argparse.Namespace) -> int:
  started, suffix = time.monotonic(), "." + (args.output_format or "png")
  formats.check_name("output" + suffix, args.output_quality)
  job = _plan(args, suffix)
  make_worker = functools.partial(workers.Decompressor, args.model_path, args.bits_back,
                                  args.max_pixels, args.device, args.allow_loss, args.grain,
                                  args.output_quality, args.max_side)
  rows = run.run(job.todo, make_worker, run.decoder_count(job.todo, args.device, args.jobs))
  if args.device == "gpu":  # Otherwise decoding needs no TensorFlow.
    inputs.check_device(args)
  return _finish(args, job, rows, started)


def _check_beam(parser: argparse.ArgumentParser, args: argparse.Namespace, rest: list[str]) -> None:
  if rest or (args.input_glob is None) == (args.input_file is None):
    parser.error("give either a folder or --input_glob")


@flags.command(
    flag("input_file", "The folder of images.", nargs="?", metavar="folder"),
    flag("--input_glob", "The images, in place of a folder."),
    flag("--output_dir", "Gets NAME.tfci for each.", required=True),
    flag("--pipeline_options", "Beam's own flags, as --pipeline_options='--runner=...'.",
         default="", metavar="FLAGS"),
    flags.FORCE, flags.DEVICE, *flags.ENCODER, check=_check_beam, num_shards=1, shard_index=0)
def beam(args: argparse.Namespace) -> int:
  started, options = time.monotonic(), inputs.options_of(args)
  job, path = _plan(args, tasks.TFCI), inputs.model_path(args)
  # Fails here, in one line, and not on a worker. Only the workers need the device.
  workers.Compressor(path, dataclasses.replace(options, device="cpu"))
  from tfc_inference.batch import beam as pipeline
  rows = pipeline.run(job.todo, path, options, args.pipeline_options, inputs.reader_of(args))
  return _finish(args, job, rows, started)


def _plan(args: argparse.Namespace, suffix: str) -> planning.Job:
  """Finds the inputs, makes the output's folders, and checks that the report can be written."""
  place = args.input_glob if args.input_file is None else args.input_file
  is_folder = args.input_file is not None or planning.is_folder(place)
  job = (planning.of_folder if is_folder else planning.of_pattern)(
      place, args.output_dir, suffix, planning.Shard(args.num_shards, args.shard_index))
  job.make_folders(args.output_dir)
  path = report.path_in(args.output_dir, args.num_shards, args.shard_index)
  outputs.check({path: outputs.REPORT}, [], args.force)
  return job


def _finish(args: argparse.Namespace, job: planning.Job, results: Iterable[report.Row],
            started: float) -> int:
  """Prints `results` as they come, and returns the status. An interrupt still leaves a report."""
  path = report.path_in(args.output_dir, args.num_shards, args.shard_index)
  rows = [workers.failed(*each) for each in job.unreadable.items()]
  try:
    for other in job.others if args.verbose else ():
      tqdm.tqdm.write(errors.printable(f"{other}: left alone"))
    for row in results:
      rows.append(row)
      if row.status == "done" and args.command != "decompress":
        outputs.warn_if_larger(row.output, row.bytes or 0, row.input_bytes or 0, args.lossless)
      if args.verbose:
        figures = "" if row.bpp is None else f", {row.bpp:.4f} bpp"
        figures += "" if row.psnr is None else f", {row.psnr:.2f} dB"
        tqdm.tqdm.write(errors.printable(f"{row.input}: {row.status}{figures}"))
  finally:
    with signals.held():
      report.write(rows, path)
      job.date_folders()
  failures = sum(row.status == "failed" for row in rows)
  if failures:
    errors.log.error("%d of %d files failed; see %s", failures, len(rows), path)
  print(_summary(rows, len(job.others), time.monotonic() - started))
  return int(failures > 0)


def _summary(rows: Sequence[report.Row], others: int, seconds: float) -> str:
  """Returns the last line. Its bytes count every file that has an output, skipped ones too."""
  counts = collections.Counter(row.status for row in rows)
  whole = [row for row in rows if row.status != "failed"]
  before, after = sum(row.input_bytes or 0 for row in whole), sum(row.bytes or 0 for row in whole)
  parts = [f"{counts['done']} file{'s' * (counts['done'] != 1)} done",
           *(f"{counts[status]} {status}" for status in ("skipped", "failed") if counts[status])]
  if others:
    parts.append(f"{others} other file{'s' * (others != 1)} left alone")
  clauses = [f"{', '.join(parts)}: {outputs.sizes(before, after)}, in {seconds:.1f} s"]
  if lacking := sum(bool(row.left_out) for row in whole):
    clauses.append(f"{lacking} with something left out, which the report names")
  if with_gps := sum(row.has_gps for row in whole):
    clauses.append(f"{with_gps} with {outputs.GPS}")
  return "; ".join(clauses)
