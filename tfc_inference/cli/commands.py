"""What each command does. TensorFlow is imported only once the input is checked."""

import argparse
import functools
import os
from collections.abc import Iterable, Sequence

from tfc_inference import api, errors, loading, options, settings
from tfc_inference.cli import flags, printing
from tfc_inference.families import kinds
from tfc_inference.imaging import images
from tfc_inference.jobs import batch, choice, report, tasks, workers
from tfc_inference.runtime import files, startup
from tfc_inference.storage import folders


def train(args: argparse.Namespace) -> None:
  chosen = flags.fill(settings.Settings, args, model_path=args.model_path
                      or folders.DEFAULT_FOLDERS[args.bits_back])
  startup.prefer_onednn()
  from tfc_inference.training import run
  run.train(chosen)


def compress(args: argparse.Namespace) -> int:
  chosen = flags.fill(options.Options, args)
  if args.input_glob:
    return _compress_batch(args, chosen)
  output = args.output_file or args.input_file + ".tfci"
  # Cheap checks come first, and the pixels after the model: reading may import
  # TensorFlow, and the model chooses its kernels.
  images.read_size(args.input_file)
  side_info = files.read(args.side_info) if args.side_info else b""
  _check_outputs([output], [args.input_file, args.side_info])
  model = loading.load_model(_model_path(args))
  picture = images.read(args.input_file)
  from tfc_inference.encoding import encoder
  with errors.about(args.input_file):
    trial, = encoder.Encoder(model, chosen, show_progress=True).encode([picture], side_info)
  files.write(output, trial.data)
  if args.verbose:
    printing.metrics(picture, api.decode(model, trial.data), trial, len(side_info))
  return 0


def _compress_batch(args: argparse.Namespace, chosen: options.Options) -> int:
  todo = _plan(args, ".tfci")
  make_worker = functools.partial(workers.Compressor, _model_path(args), chosen, True)
  first, gpus = make_worker(), startup.gpus()
  work = batch.groups(todo, batch.GPU_GROUP_PIXELS if gpus else 0)
  return _report(batch.run(work, first, make_worker, gpus), args)


def decompress(args: argparse.Namespace) -> int:
  if args.input_glob:
    work = [[task] for task in _plan(args, ".png")]
    worker = workers.Decompressor(choice.Decoders(args.model_path, args.bits_back))
    return _report(batch.run(work, worker, lambda: worker, []), args)
  output = args.output_file or args.input_file + ".png"
  data = files.read(args.input_file)
  _check_outputs([output, args.side_info_out], [args.input_file])
  decoders = choice.Decoders(args.model_path, args.bits_back)
  with errors.about(args.input_file):
    model = decoders.for_file(data)
    picture = api.decode(model, data)
    side_info = api.read_side_info(model, data) if args.side_info_out else b""
  from tfc_inference.encoding import albums
  if albums.is_album(data):
    errors.log.warning("%s: this is an album's first image; unpack_album decodes all",
                       args.input_file)
  files.write(output, images.encode_png(picture))
  if args.side_info_out:
    files.write(args.side_info_out, side_info)
  return 0


def export(args: argparse.Namespace) -> None:
  path = args.model_path or folders.bundled_default(args.bits_back)
  archive = folders.weights_path(path)
  if archive is None:
    raise errors.Error(f"{path}: not a model of ours; leave out --model_path to "
                       "export the bundled one")
  folders.check_can_save(args.directory)
  from tfc_inference.storage import saved_model
  source = folders.read_weights(archive)
  saved_model.save(source, kinds.codec_class(source), args.directory)


def pack_album(args: argparse.Namespace) -> None:
  chosen = flags.fill(options.Options, args)
  paths = files.glob(args.input_glob)
  for path in paths:
    images.read_size(path)
  _check_outputs([args.album], paths)
  model = loading.load_model(choice.path_for_compress(args.model_path, bits_back=True))
  from tfc_inference.encoding import albums
  data = albums.pack(model, dict(zip(tasks.distinct_names(paths), paths, strict=True)),
                     chosen)
  files.write(args.album, data)
  if args.verbose:
    print(f"{len(paths)} images in {len(data)} bytes")


def unpack_album(args: argparse.Namespace) -> None:
  data = files.read(args.album)
  decoders = choice.Decoders(args.model_path, bits_back=True)
  from tfc_inference.encoding import albums
  with errors.about(args.album):
    for name, picture in albums.unpack(decoders.for_file(data), data):
      path = os.path.join(args.output_dir, name + ".png")
      if not files.is_inside(path, args.output_dir):
        raise errors.Error(f"{path} leads out of the folder by a link; use a new one")
      png = images.encode_png(picture)
      # The album chooses the names, so it must not get to replace anything.
      if files.exists(path) and files.read(path) != png:
        raise errors.Error(f"{path} exists; remove it or use another --output_dir")
      files.write(path, png)


def beam(args: argparse.Namespace) -> int:
  chosen = flags.fill(options.Options, args)
  todo, path = _plan(args, ".tfci"), _model_path(args)
  from tfc_inference.jobs import beam as pipeline
  workers.Compressor(path, chosen)  # Fails here, in one line, and not on a worker.
  return _report(pipeline.run(todo, path, chosen, args.pipeline_options), args)


def _model_path(args: argparse.Namespace) -> str:
  wants_bits_back = (args.bits_back or args.method in options.BITS_BACK_METHODS
                     or bool(vars(args).get("side_info")))
  return choice.path_for_compress(args.model_path, wants_bits_back)


def _check_outputs(outputs: Sequence[str | None], inputs: Sequence[str | None]) -> None:
  taken = {files.identity(path) for path in inputs if path}
  for path in filter(None, outputs):
    if files.identity(path) in taken or files.is_folder(path):
      raise errors.Error(f"{path}: this is an input, a folder or another output; give "
                         "another name for the output")
    taken.add(files.identity(path))
    files.check_writable(path)


def _plan(args: argparse.Namespace, suffix: str) -> list[tasks.Task]:
  todo = tasks.plan(args.input_glob, args.output_dir, suffix, args.num_shards,
                    args.shard_index)
  files.check_writable(os.path.join(args.output_dir, "report.csv"))
  return todo


def _report(results: Iterable[report.Row], args: argparse.Namespace) -> int:
  """Writes the report even if the job is interrupted, and returns the status."""
  rows = []
  try:
    for row in results:
      rows.append(row)
      if args.verbose:
        printing.row(row)
  finally:
    path = report.write(rows, args.output_dir, args.num_shards, args.shard_index)
  failures = sum(row.status == "failed" for row in rows)
  if failures:
    errors.log.error("%d of %d files failed; see %s", failures, len(rows), path)
  return int(failures > 0)
