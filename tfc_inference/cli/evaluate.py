"""`evaluate` and `inspect`: the commands that measure."""

import argparse
import dataclasses
import functools
import importlib.util

from tfc_inference import errors
from tfc_inference.batch import tasks
from tfc_inference.cli import flags, inputs, outputs
from tfc_inference.cli.flags import flag
from tfc_inference.evaluation import classical, exchange, folder, scores
from tfc_inference.format import features
from tfc_inference.models import folders, loading
from tfc_inference.options import (
  BITS_BACK_METHODS,
  METHODS,
  REFINED,
  SETTINGS,
  Options,
  has_setting,
)
from tfc_inference.system import files

_METHODS = (REFINED, *METHODS, *BITS_BACK_METHODS, *classical.NAMES)
_PNG = outputs.image_kind("PNG")


def _methods(text: str) -> list[str]:
  names = list(dict.fromkeys(name.strip() for name in text.split(",")))
  if not set(names) <= set(_METHODS):
    raise argparse.ArgumentTypeError("choose from " + ",".join(_METHODS))
  return names


def _numbers(text: str) -> list[float]:
  try:
    return [float(part) for part in text.split(",")]
  except ValueError as error:
    raise argparse.ArgumentTypeError("give numbers with commas between them") from error


@flags.command(
    flag("--input_glob", "The images.", required=True),
    flag("--output_dir", "Gets the tables and the plots.", required=True),
    flag("--methods", f"Any of {', '.join(_METHODS)}. Default: %(default)s.", _methods,
         default=f"none,{REFINED}"),
    flag("--qualities", "From 1 to 9, for one model and the classical codecs. "
         "Default: %(default)s.", _numbers, default="1,3,5,7"),
    flag("--curves", "Other codecs' curves on the same images, as CSV or CompressAI's JSON.",
         nargs="+", action="extend", default=[], metavar="FILE"),
    flag("--score", "For the plots and the summary. Default: what --metric aims at. Either of "
         "dists and lpips measures both, with the learned-scores extra.",
         choices=scores.BY_NAME),
    flag("--model_path", "A model, as for compress. Several single-rate models make one curve.",
         nargs="+", dest="model_paths", metavar="MODEL"),
    flag("--bits_back_model_path", "The same for the bb_ methods. Default: as for bb_sga.py.",
         nargs="+", metavar="MODEL"),
    flag("--lambdas", "What to refine each of those models for. Default: its own lambda.", _numbers,
         default=[], metavar="L,L,..."),
    flags.FORCE, flags.DEVICE, *flags.SEARCH)
def evaluate(args: argparse.Namespace) -> None:
  options = inputs.options_of(args)
  for name in options.settings:
    if not any(has_setting(None if each == REFINED else each, name) for each in args.methods):
      raise errors.Error(f"{name} has no effect on any of --methods; leave it out, or add one of "
                         + ", ".join(SETTINGS[name]))
  # To the six digits that a file's name has, so that no two share a file.
  qualities = sorted({float(f"{quality:g}") for quality in args.qualities})
  for quality in qualities:  # `Options` refuses what is out of range.
    Options(quality)
  for lmbda in args.lambdas:
    Options(lmbda=lmbda)
  _require_extra(args)
  score = scores.BY_NAME[args.score] if args.score else scores.aimed_at(options.metric)
  if score in scores.LEARNED:
    _load_learned_scores()
  for method in args.methods:
    classical.check(method)
  paths = folder.without_outputs(inputs.image_paths(args.input_glob), args.output_dir)
  others = exchange.read_all(args.curves, args.methods)
  kinds = {folder.RESULTS: outputs.RESULTS, **dict.fromkeys(folder.PLOTS, _PNG),
           **dict.fromkeys(folder.BD_TABLES, outputs.BD_RATES),
           folder.TRACES: outputs.kind_of(b"method,step"),
           **dict.fromkeys(map(folder.curve_file, args.methods), outputs.kind_of(b"{}"))}
  for place in (args.output_dir, files.join(args.output_dir, "files")):
    files.hide_names(paths, place)
  outputs.check(kinds, [*paths, *args.curves], args.force, folder=args.output_dir)
  load = functools.cache(functools.partial(_load_models, args))
  models = {method: {} if method in classical.NAMES else load(method in BITS_BACK_METHODS)
            for method in args.methods}
  inputs.check_device(args)
  from tfc_inference.evaluation import measuring, run

  points = {method: measuring.points_of(method, own, qualities, args.lambdas)
            for method, own in models.items()}
  named = dict(zip(tasks.distinct_names(paths), paths, strict=True))
  bench = measuring.Bench(args.output_dir, options, with_learned=score in scores.LEARNED)
  for line in run.evaluate(bench, named, points, others, score):
    print(errors.printable(line))


@flags.command(
    flag("input_file", "The image, or - for stdin."),
    flag("--output_dir", "Gets the figures, latents.npz and two compressed files.", required=True),
    flags.FORCE, flags.DEVICE, *flags.OBJECTIVE, *flags.SEARCH)
def inspect(args: argparse.Namespace) -> None:
  """Writes one image's files and figures before and after refinement, and prints their sizes."""
  options = dataclasses.replace(inputs.options_of(args), metric=args.metric or "mse")
  _require_extra(args)
  if features.is_tfci(data := files.read(args.input_file)):
    raise errors.Error(f"{args.input_file}: this is a compressed file; give inspect the image, "
                       "or give this to info")
  picture, _ = inputs.picture_of(args, options, data)
  kinds = {"unrefined.tfci": outputs.TFCI, "refined.tfci": outputs.TFCI, "latents.npz": outputs.ZIP,
           "map.png": _PNG, "channels.png": _PNG, "strings.png": _PNG}
  outputs.check(kinds, [args.input_file, args.importance], args.force, folder=args.output_dir)
  model = inputs.model_for(args, options, picture)
  from tfc_inference.encoder import encode
  from tfc_inference.evaluation import bits, plots

  try:
    model.check_refinable()
  except errors.Error as error:  # Its advice, --method none, is no help here.
    cause = str(error).rpartition("; ")[0]
    raise errors.Error(f"{cause}; so inspect cannot see its latents") from error
  encoder = encode.Encoder.of(model, options, show_progress=True)
  with errors.about(args.input_file):
    stages = before, after = bits.before_and_after(encoder, picture)
  contents = (before.trial.data, after.trial.data, bits.archive(stages),
              plots.maps(picture.rgb, *stages), plots.channels(*stages), plots.strings(*stages))
  for name, content in zip(kinds, contents, strict=True):
    files.write(files.join(args.output_dir, name), content, folder.readers_of(args.input_file))
  columns = [{"": stage.name, "File (bytes)": len(stage.trial.data),
              **{f"  {part}": stage.parts.get(part, 0) for part in before.parts | after.parts},
              **{f"Estimate for {latent}": size for latent, size in stage.estimates.items()},
              "Bits per pixel": f"{stage.trial.bpp:.4f}", "PSNR (dB)": f"{stage.trial.psnr:.2f}",
              "Cost": f"{stage.cost:.4f}"} for stage in stages]
  for title in columns[0]:
    print(title.ljust(max(map(len, columns[0]))), *(f"{column[title]:>10}" for column in columns))
  if encoder.search_config.steps and after.cost >= before.cost:
    errors.log.warning("the search did not lower the cost, so compress would not keep its file")


def _require_extra(args: argparse.Namespace) -> None:
  if not all(map(importlib.util.find_spec, ("bjontegaard", "matplotlib"))):
    raise errors.Error(f"{args.command} needs more packages; install the 'evaluate' extra")


def _load_learned_scores() -> None:
  """Fails now, and not after the first image has been coded."""
  try:
    from tfc_inference.evaluation import learned_scores
  except ImportError as error:
    raise errors.Error("DISTS and LPIPS need more packages; install the 'learned-scores' "
                       "extra") from error
  learned_scores.networks()


def _load_models(args: argparse.Namespace, bits_back: bool) -> dict[str, loading.Model]:
  """Returns the models of the plain or of the bits-back methods, by path."""
  paths = args.model_paths or ([] if args.model_path is None else [args.model_path])
  if bits_back and (args.bits_back_model_path or not all(map(folders.is_bits_back, paths))):
    paths = args.bits_back_model_path
  paths = paths or [loading.path_for_compress(None, bits_back)]
  for index, path in enumerate(paths):
    if files.identity(path) in map(files.identity, paths[:index]):
      raise errors.Error(f"{path}: this model is given twice; give each once")
  return {path: loading.load(path) for path in paths}
