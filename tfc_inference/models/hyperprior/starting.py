"""The model that a run starts from: a fresh one, or a copy of a trained one."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from tfc_inference import errors, options
from tfc_inference import settings as settings_lib
from tfc_inference.models import sparsity
from tfc_inference.models.hyperprior import codec, mean_scale, stacks, transforms
from tfc_inference.networks import fixed_point
from tfc_inference.search import interface
from tfc_inference.tf_runtime import tf

Model = mean_scale.MeanScaleHyperpriorModel
Source = codec.HyperpriorCodec | transforms.ScriptLayers
# The variables with a row for each level, and how they change with log lambda.
_SLOPES = {"log_steps": -.5, "hyper_log_steps": -.25, "log_scale_shifts": 0.,
           "mean_log_gains": 0., "input_log_gains": 0.}
LEARNING_RATE, KERNEL_DECAY = 1e-3, 0.
_REALIGNMENT_BATCHES = 200
# Where a unit of y changes the pixels by one, a smaller deviation costs few bits.
_FREE_DEVIATION = .05
# Channels above this deviation hold a block's colours and slopes.
_SMOOTH_DEVIATION = .3
_NUDGE = .1


def warm_start(settings: settings_lib.Settings, source: interface.Model | None,
               grow: bool = True) -> Source | None:
  """Checks that the settings and the loaded model suit this one. Returns what `build` copies."""
  if settings.refine_steps:
    raise errors.Error("--refine_steps is for a pyramid; leave it out for the paper's model")
  if isinstance(source, codec.HyperpriorCodec | None):
    return source
  if (program := getattr(source, "program", None)) is None:
    raise errors.Error(f"{settings.warm_start}: this model has other layers than the paper's; "
                       "start from 'bundled', or from a model with those")
  with errors.about(str(settings.warm_start)):
    return transforms.ScriptLayers(program.source, program.config)


def build(settings: settings_lib.Settings, source: Source | None,
          patches: Callable[[], np.ndarray] | None = None, grow: bool = True,
          model_class: type[Model] = Model) -> Model:
  """The model that `settings` ask for, with the weights of `source`, or else random ones."""
  del patches, grow  # It has nothing to fit, and no optional layers.
  filters, latents = settings.num_filters or 192, settings.num_latents
  lambdas = settings.lambdas(options.PAPER_LAMBDAS, source.lambdas if source else None)
  convs = source.transforms() if source else {}
  if source:
    filters, latents = _widths(settings, convs["analysis"])
  model = model_class(
      lambdas, filters, settings.num_scales, settings.scale_min, settings.scale_max,
      num_latents=latents, original_init=settings.optimizer == "adam" and not settings.realign)
  if source:
    if settings.realign:
      _copy(source, {name: convs[name] for name in ("analysis", "synthesis")}, model)
    else:
      _copy(source, convs, model)
      _copy_levels(source, model)
  return model


def _widths(settings: settings_lib.Settings,
            analysis: Sequence[stacks.Conv]) -> tuple[int, int]:
  """`num_filters` and `num_latents`, once they are checked against a trained analysis."""
  found = analysis[0].kernel.shape[3], analysis[-1].kernel.shape[3]
  wanted = settings.num_filters or found[0], settings.num_latents or found[1]
  if wanted[0] != found[0] or wanted[1] < found[1]:
    raise errors.Error(f"{settings.warm_start}: this model has num_filters {found[0]} and "
                       f"num_latents {found[1]}, and only the second can be raised")
  return wanted


def _copy(source: Source, convs: Mapping[str, Sequence[stacks.Conv]],
          model: Model) -> None:
  for name, layers in convs.items():
    transform = getattr(model, f"{name}_transform")
    layers = _with_latents(name, layers, transform.convs())
    outputs = transform.convolutions[-1].filters
    transform.assign([*layers[:-1], _with_outputs(layers[-1], outputs)])
  if "hyper_synthesis" in convs:
    for variable, value in zip(model.density.variables, source.prior_values, strict=True):
      variable.assign(value)
    # Of TFC's models, only that of bmshj2018.py gives a hyperprior.
    folded = (source.weights.arrays["folded"] if isinstance(source, codec.HyperpriorCodec)
              else np.ones(convs["analysis"][-1].kernel.shape[3]))
    model.folded.assign(np.pad(folded, (0, model.folded.shape[0] - len(folded))))
  model.pixel_offset.assign(source.pixel_offset)


def _copy_levels(source: Source, model: Model) -> None:
  """Sets the variables with a row for each rate level, interpolated to the model's lambdas."""
  tables = _level_tables(source) if isinstance(source, codec.HyperpriorCodec) else {}
  for name, slope in _SLOPES.items():
    if (variable := getattr(model, name, None)) is not None:
      rows = tables.get(name, np.zeros([len(source.lambdas), variable.shape[1]]))
      rows = np.pad(rows, [(0, 0), (0, variable.shape[1] - rows.shape[1])], "median")
      variable.assign(_at_lambdas(rows, source.lambdas, model.lambdas, slope))


def _with_latents(name: str, trained: Sequence[stacks.Conv],
                  fresh: Sequence[stacks.Conv]) -> list[stacks.Conv]:
  """Adds the channels of y that `fresh` has more. Nothing reads them at first."""
  def grown(values: tf.Tensor, to: tf.Tensor, parts: int) -> tf.Tensor:
    return tf.concat([tf.concat([old, new[..., old.shape[-1]:]], -1) for old, new in zip(
        tf.split(values, parts, -1), tf.split(to, parts, -1), strict=True)], -1)

  first, *hidden, last = trained
  if name in ("synthesis", "hyper_analysis"):
    missing = fresh[0].kernel.shape[2] - first.kernel.shape[2]
    first = dataclasses.replace(
        first, kernel=tf.pad(first.kernel, [[0, 0], [0, 0], [0, missing], [0, 0]]))
  else:
    parts = 2 if name == "hyper_synthesis" else 1
    last = dataclasses.replace(last, kernel=grown(last.kernel, fresh[-1].kernel, parts),
                               bias=grown(last.bias, fresh[-1].bias, parts))
  return [first, *hidden, last]


def _with_outputs(conv: stacks.Conv, count: int) -> stacks.Conv:
  """Adds a log-variance of zero to a hyper-analysis, or takes its own away."""
  kernel = tf.concat([conv.kernel, tf.zeros_like(conv.kernel)], -1)
  return dataclasses.replace(conv, kernel=kernel[..., :count])


def _level_tables(source: codec.HyperpriorCodec) -> dict[str, np.ndarray]:
  """Undoes what freezing did to the variables that have a row for each level."""
  def real(name: str) -> np.ndarray:
    return source.weights.arrays[name] / fixed_point.ONE

  def log(name: str) -> np.ndarray:
    return np.log(np.maximum(real(name), 1 / fixed_point.ONE))

  config = source.weights.config
  tables = {"log_steps": real("log_steps"), "hyper_log_steps": log("hyper_steps"),
            "log_scale_shifts":
                real("index_offsets") + real("log_steps") + np.log(config.scale_min)}
  if config.kind == "bits_back":
    tables["hyper_log_steps"] = log("prior_steps") + np.log(source.symbols_per_step)
    tables["mean_log_gains"] = log("mean_gains") + log("prior_steps")
    tables["input_log_gains"] = log("hyper_steps") - log("prior_steps")
  return tables


def _at_lambdas(rows: np.ndarray, known: Sequence[float], wanted: Sequence[float],
                slope: float) -> np.ndarray:
  """Interpolates rows over log lambda, and goes on at `slope` beyond the ends."""
  old, new = np.log(known), np.log(wanted)
  inside = np.stack([np.interp(new, old, column) for column in rows.T], 1)
  return (inside + slope * (new - np.clip(new, old[0], old[-1]))[:, None]).astype(np.float32)


def realign(model: Model, batches: tf.data.Dataset) -> None:
  """Rotates a trained model's y to a sparse basis, and suits the untrained hyperprior to it.

  Training soon finds which patterns the channels of y should span, but leaves each channel a random
  blend of them: a rotation pays only if three transforms change together. Independent component
  analysis of `batches` solves for it directly, and the decoded images stay as they are.
  """
  *analysis, last = model.analysis_transform.convs()
  first, *synthesis = model.synthesis_transform.convs()
  y = np.concatenate([model.analysis_transform(tf.cast(x, tf.float32) / 255. - model.pixel_offset)
                      for x in batches.take(_REALIGNMENT_BATCHES)])
  centre = y.mean((0, 1, 2))
  mixing = _pixel_metric(stacks.Stack([first, *synthesis]), centre)
  mixing = mixing @ sparsity.rotation(_blocks(y - centre) @ mixing, _FREE_DEVIATION)
  deviations = 2 * np.median(np.abs((y - centre) @ mixing), (0, 1, 2)) + _FREE_DEVIATION / 5
  encoding, decoding = np.asarray(last.kernel) @ mixing, np.linalg.solve(mixing, first.kernel)
  # With kernels of equal size on both sides, one learning rate suits both.
  gains = ((np.sum(decoding ** 2, (0, 1, 3)) + 1e-6)
           / (np.sum(encoding ** 2, (0, 1, 2)) + 1e-6)) ** .25
  model.analysis_transform.assign([*analysis, dataclasses.replace(
      last, kernel=encoding * gains, bias=np.asarray(last.bias) @ mixing * gains)])
  model.synthesis_transform.assign(
      [dataclasses.replace(first, kernel=decoding / gains[:, None]), *synthesis])
  model.log_steps.assign_add(np.tile(np.log(gains), (len(model.lambdas), 1)))
  _suit_hyperprior(model, centre @ mixing * gains, deviations, gains)


def _blocks(y: np.ndarray) -> np.ndarray:
  """Groups the places of y in twos by twos."""
  side = min(y.shape[1], 2)
  grouped = tf.image.extract_patches(y, [1, side, side, 1], [1, side, side, 1], [1] * 4, "VALID")
  return np.reshape(grouped, [-1, side ** 2, y.shape[-1]])


def _pixel_metric(synthesis: stacks.Stack, centre: np.ndarray) -> np.ndarray:
  """The matrix that takes y to where distances are those between the pictures."""
  channels = len(centre)
  nudged = np.tile(centre, (channels + 1, 5, 5, 1))
  nudged[np.arange(channels), 2, 2, np.arange(channels)] += _NUDGE
  pictures = np.reshape(synthesis(nudged), [channels + 1, -1])
  responses = (pictures[:-1] - pictures[-1]) / _NUDGE
  energies, directions = np.linalg.eigh(responses @ responses.T)
  # A channel that the synthesis ignores must not make the matrix singular.
  return directions * np.sqrt(np.maximum(energies, 1e-4 * energies.max() + 1e-12))


def _suit_hyperprior(model: Model, means: np.ndarray,
                     deviations: np.ndarray, gains: np.ndarray) -> None:
  """Starts at each channel's mean and deviation, and lets no channel drown the others."""
  *hidden, last = model.hyper_synthesis_transform.convs()
  model.hyper_synthesis_transform.assign([*hidden, dataclasses.replace(
      last, kernel=last.kernel / 10, bias=np.concatenate([means, np.log(deviations * gains)]))])
  first, *rest = model.hyper_analysis_transform.convs()
  input_gains = 1.4 / np.sqrt(deviations) / gains
  model.hyper_analysis_transform.assign(
      [dataclasses.replace(first, kernel=first.kernel * input_gains[:, None]), *rest])
  # A sparse channel has no mean to predict, and one layer of ReLUs has too few
  # units to find the magnitudes of them all.
  model.folded.assign(np.float32(deviations < _SMOOTH_DEVIATION))
