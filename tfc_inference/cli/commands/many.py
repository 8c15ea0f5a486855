"""Batch jobs: compress and decompress of many files, and beam."""

import argparse
import dataclasses
import functools
import time

from tfc_inference import options
from tfc_inference.batch import planning, report, run, tasks, workers
from tfc_inference.cli import batches, outputs, work
from tfc_inference.cli.commands import shared
from tfc_inference.models import folders
from tfc_inference.system import startup
from tfc_inference.tf_runtime import devices


def compress(args: argparse.Namespace, chosen: options.Options) -> int:
  started = time.monotonic()
  job, path = _plan(args, tasks.TFCI), shared.model_path(args)
  count = 0 if args.device == "gpu" else run.process_count(job.todo, args.jobs)
  if count and devices.may_use_gpu(args.device):
    _choose_kernels(path)
    plans = devices.choose(args.device)
    if len(plans) > 1 or plans[0].is_gpu:
      count = 0
    else:  # No worker needs to try the GPU again, and to warn of it.
      chosen = dataclasses.replace(chosen, device="cpu")
  if not count:
    shared.choose_threads(chosen, path, map(run.size_of, job.todo))
  make_worker = functools.partial(workers.Compressor, path, chosen, show_progress=not count,
                                  keep_metadata=args.keep_metadata)
  rows = run.run(job.todo, make_worker, count)
  if args.verbose:
    _choose_kernels(path)
    shared.name_devices(args, count)
  return batches.finish(args, job, rows, started)


def _choose_kernels(model_path: str) -> None:
  """As loading the model does, for a process that may leave that to its workers."""
  if folders.weights_path(model_path):
    startup.prefer_onednn()


def decompress(args: argparse.Namespace) -> int:
  started = time.monotonic()
  job = _plan(args, "." + (args.output_format or "png"))
  make_worker = functools.partial(workers.Decompressor, args.model_path, args.bits_back,
                                  args.max_pixels, args.device)
  rows = run.run(job.todo, make_worker, run.decoder_count(job.todo, args.device, args.jobs))
  shared.check_decoding_device(args)
  return batches.finish(args, job, rows, started)


def beam(args: argparse.Namespace) -> int:
  started, chosen = time.monotonic(), shared.options_of(args)
  job, path = _plan(args, tasks.TFCI), shared.model_path(args)
  # Fails here, in one line, and not on a worker. Only the workers need the device.
  workers.Compressor(path, dataclasses.replace(chosen, device="cpu"))
  rows = work.pipeline.run(job.todo, path, chosen, args.pipeline_options, args.keep_metadata)
  return batches.finish(args, job, rows, started)


def _plan(args: argparse.Namespace, suffix: str) -> planning.Job:
  place = args.input_glob if args.input_file is None else args.input_file
  is_folder = args.input_file is not None or planning.is_folder(place)
  job = (planning.of_folder if is_folder else planning.of_pattern)(
      place, args.output_dir, suffix, planning.Shard(args.num_shards, args.shard_index))
  job.make_folders(args.output_dir)
  path = report.path_in(args.output_dir, args.num_shards, args.shard_index)
  outputs.check({path: outputs.REPORT}, [], args.force)
  return job
