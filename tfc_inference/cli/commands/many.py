"""Batch jobs: compress and decompress of many files, and beam."""

import argparse
import dataclasses
import functools

from tfc_inference import options
from tfc_inference.cli import batches, outputs, work
from tfc_inference.cli.commands import shared
from tfc_inference.jobs import batch, report, tasks, workers
from tfc_inference.storage import folders
from tfc_inference.system import startup


def is_asked_for(args: argparse.Namespace) -> bool:
  return bool(args.input_glob)


def compress(args: argparse.Namespace, chosen: options.Options) -> int:
  todo = _plan(args, ".tfci")
  count = batch.process_count(todo, args.device, args.jobs)
  path = shared.model_path(args)
  if not count:
    shared.choose_threads(chosen, path, map(batch.size_of, todo))
  make_worker = functools.partial(workers.Compressor, path, chosen, show_progress=not count,
                                  keep_metadata=args.keep_metadata)
  rows = batch.run(todo, make_worker, count)
  if args.verbose:
    if folders.weights_path(path):
      startup.prefer_onednn()  # As the workers did, if they are other processes.
    shared.name_devices(args, count)
  return batches.finish(args, rows)


def decompress(args: argparse.Namespace) -> int:
  todo = _plan(args, ".png")
  make_worker = functools.partial(workers.Decompressor, args.model_path, args.bits_back,
                                  args.max_pixels, args.device)
  rows = batch.run(todo, make_worker, batch.process_count(todo, args.device, 1))
  shared.check_device(args)
  return batches.finish(args, rows)


def beam(args: argparse.Namespace) -> int:
  chosen = shared.options_of(args)
  todo, path = _plan(args, ".tfci"), shared.model_path(args)
  # Fails here, in one line, and not on a worker. Only the workers need the device.
  workers.Compressor(path, dataclasses.replace(chosen, device="cpu"))
  return work.pipeline.compress(args, todo, path, chosen)


def _plan(args: argparse.Namespace, suffix: str) -> list[tasks.Task]:
  todo = tasks.plan(args.input_glob, args.output_dir, suffix, args.num_shards,
                    args.shard_index)
  path = report.path_in(args.output_dir, args.num_shards, args.shard_index)
  outputs.check({path: outputs.REPORT}, [], args.force)
  return todo
