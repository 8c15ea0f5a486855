"""Each command checks its inputs and outputs, loads its model, and then calls `work`."""

import argparse
import dataclasses
import functools
import importlib.util
from collections.abc import Iterable, Sequence

from tfc_inference import errors, loading, options, settings
from tfc_inference.cli import batches, flags, outputs, work
from tfc_inference.imaging import formats, images, masks
from tfc_inference.jobs import batch, choice, report, tasks, workers
from tfc_inference.storage import folders
from tfc_inference.system import files, startup
from tfc_inference.tf_runtime import plan

_EVALUATION_OUTPUTS = {
    "results.csv": outputs.RESULTS, "bd_rate.csv": outputs.BD_RATES,
    **dict.fromkeys(("rate_distortion.png", "savings.png", "crops.png", "objective.png"),
                    outputs.image_kind("PNG"))}


def train(args: argparse.Namespace) -> None:
  chosen = flags.fill(settings.Settings, args, model_path=args.model_path
                      or folders.DEFAULT_FOLDERS[args.bits_back])
  startup.prefer_onednn()
  work.models.train(chosen)


def compress(args: argparse.Namespace) -> int | None:
  chosen = _options(args)
  if args.input_glob:
    return _compress_batch(args, chosen)
  output = _output(args, ".tfci")
  data = files.read(args.input_file)
  side_info = files.read(args.side_info) if args.side_info else b""
  outputs.check({output: outputs.TFCI}, [args.input_file, args.side_info, args.importance],
                args.force, flags.batch_advice(args.input_file))
  picture = images.from_file(data, args.input_file, keep_metadata=args.keep_metadata)
  if chosen.importance is not None:
    with errors.about(args.importance):
      masks.fitted(chosen.importance, picture)
  path = _model_path(args)
  _choose_threads(chosen, path, [picture.size])
  model = loading.load_model(path)
  _check_device(args)
  work.coding.compress(args, model, chosen, picture, side_info, output)
  return None


def _compress_batch(args: argparse.Namespace, chosen: options.Options) -> int:
  todo = _plan(args, ".tfci")
  count = batch.process_count(todo, args.device, args.jobs)
  path = _model_path(args)
  if not count:
    _choose_threads(chosen, path, map(batch.size_of, todo))
  make_worker = functools.partial(workers.Compressor, path, chosen, show_progress=not count,
                                  keep_metadata=args.keep_metadata)
  rows = batch.run(todo, make_worker, count)
  if args.verbose:
    if folders.weights_path(path):
      startup.prefer_onednn()  # As the workers did, if they are other processes.
    _name_devices(args, count)
  return batches.finish(args, rows)


def decompress(args: argparse.Namespace) -> int | None:
  if args.input_glob:
    return _decompress_batch(args)
  output = _output(args, ".png")
  data = files.read(args.input_file)
  outputs.check_places(filter(None, [output, args.side_info_out]), [args.input_file])
  outputs.check_kind(output, outputs.image_kind(formats.named_by(output)), args.force,
                     flags.batch_advice(args.input_file))
  decoders = choice.Decoders(args.model_path, args.bits_back)
  with errors.about(args.input_file):
    model = decoders.for_file(data)
  _check_device(args)
  work.coding.decompress(args, model, data, output)
  return None


def _decompress_batch(args: argparse.Namespace) -> int:
  todo = _plan(args, ".png")
  make_worker = functools.partial(workers.Decompressor, args.model_path, args.bits_back,
                                  args.device)
  rows = batch.run(todo, make_worker, batch.process_count(todo, args.device, 1))
  _check_device(args)
  return batches.finish(args, rows)


def export(args: argparse.Namespace) -> None:
  path = args.model_path or folders.bundled_default(args.bits_back)
  archive = folders.weights_path(path)
  if archive is None:
    raise errors.Error(f"{path}: not a model of ours; leave out --model_path to "
                       "export the bundled one")
  folders.check_can_save(args.directory)
  source = folders.read_weights(archive)
  work.models.export(source, args.directory)


def pack_album(args: argparse.Namespace) -> None:
  chosen = _options(args)
  paths = _images(args.input_glob)
  outputs.check({args.album: outputs.TFCI}, [*paths, args.importance], args.force)
  model = loading.load_model(choice.path_for_compress(args.model_path, bits_back=True))
  _check_device(args)
  work.coding.pack_album(args, model, chosen, paths)


def unpack_album(args: argparse.Namespace) -> None:
  data = files.read(args.album)
  decoders = choice.Decoders(args.model_path, bits_back=True)
  with errors.about(args.album):
    model = decoders.for_file(data)
  _check_device(args)
  work.coding.unpack_album(args, model, data)


def beam(args: argparse.Namespace) -> int:
  chosen = _options(args)
  todo, path = _plan(args, ".tfci"), _model_path(args)
  # Fails here, in one line, and not on a worker. Only the workers need the device.
  workers.Compressor(path, dataclasses.replace(chosen, device="cpu"))
  return work.pipeline.compress(args, todo, path, chosen)


def evaluate(args: argparse.Namespace) -> None:
  shared = _options(args)
  for quality in args.qualities:
    options.Options(quality)
  if not all(map(importlib.util.find_spec, ("bjontegaard", "matplotlib"))):
    raise errors.Error("the evaluation needs more packages; install the 'evaluate' extra")
  paths = _images(args.input_glob)
  outputs.check({files.join(args.output_dir, name): kind
                 for name, kind in _EVALUATION_OUTPUTS.items()}, paths, args.force)
  load = functools.cache(lambda bits_back: (
      loading.load_model(path := _evaluated_path(args, bits_back)), folders.identity(path)))
  models = {method: load(method in options.BITS_BACK_METHODS)
            for method in args.methods if method not in options.CLASSICAL}
  _check_device(args)
  work.evaluation.evaluate(args, paths, shared, models)


def _options(args: argparse.Namespace) -> options.Options:
  path, importance = vars(args).get("importance"), None
  if path is not None:
    mask = images.read(path)
    with errors.about(path):
      importance = masks.from_picture(mask)
  return flags.fill(options.Options, args, importance=importance)


def _choose_threads(chosen: options.Options, path: str,
                    sizes: Iterable[tuple[int, int] | None]) -> None:
  """A model of TFC's keeps the threads that its own script gets."""
  if chosen.refines and not plan.may_use_gpu(chosen.device) and folders.weights_path(path):
    plan.expect_search(sizes)


def _check_device(args: argparse.Namespace) -> None:
  """Imports TensorFlow, so it comes after the model, which chooses the kernels."""
  if args.verbose:
    _name_devices(args)
  elif args.device == "gpu":
    plan.choose(args.device)


def _name_devices(args: argparse.Namespace, processes: int = 1) -> None:
  plans = plan.choose(args.device, vars(args).get("xla"))
  if "preset" not in args or args.preset == "paper":  # Only a quick search has less precision.
    plans = [dataclasses.replace(each, dtype="float32") for each in plans]
  errors.log.info("running on %s%s", ", ".join(map(str, plans)),
                  f", in {processes} processes" if processes > 1 else "")


def _evaluated_path(args: argparse.Namespace, bits_back: bool) -> str:
  given = args.bits_back_model_path if bits_back else args.model_path
  if bits_back and not given and args.model_path and folders.is_bits_back(args.model_path):
    given = args.model_path
  return choice.path_for_compress(given, bits_back)


def _model_path(args: argparse.Namespace) -> str:
  wants_bits_back = (args.bits_back or args.method in options.BITS_BACK_METHODS
                     or bool(vars(args).get("side_info")))
  return choice.path_for_compress(args.model_path, wants_bits_back)


def _output(args: argparse.Namespace, suffix: str) -> str:
  """An input that has no name of its own, like a shell's pipe, goes to stdout."""
  if args.output_file:
    return args.output_file
  is_nameless = args.input_file in (files.STANDARD, "/dev/stdin") or (
      args.input_file.startswith(("/dev/fd/", "/proc/self/fd/")))
  return files.STANDARD if is_nameless else args.input_file + suffix


def _images(pattern: str) -> Sequence[str]:
  """Fails for a file that is no image now, and not after the others are coded."""
  paths = files.glob(pattern)
  for path in paths:
    if not files.is_stream(path):
      images.read_size(path)
  return paths


def _plan(args: argparse.Namespace, suffix: str) -> list[tasks.Task]:
  todo = tasks.plan(args.input_glob, args.output_dir, suffix, args.num_shards,
                    args.shard_index)
  path = report.path_in(args.output_dir, args.num_shards, args.shard_index)
  outputs.check({path: outputs.REPORT}, [], args.force)
  return todo
