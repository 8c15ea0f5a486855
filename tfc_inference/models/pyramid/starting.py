"""The pyramid that a run starts from: a transform codec, or a copy of a trained one."""

from collections.abc import Callable

import numpy as np

from tfc_inference import errors, options
from tfc_inference import settings as settings_lib
from tfc_inference.models import folders, loading
from tfc_inference.models.pyramid import architecture as architecture_lib
from tfc_inference.models.pyramid import codec, parameters, trainable
from tfc_inference.search import interface

LEARNING_RATE, KERNEL_DECAY = 6e-3, .08
_NOT_FOR_A_PYRAMID = ("num_latents", "realign", "num_scales", "scale_min", "scale_max")


def warm_start(settings: settings_lib.Settings, source: interface.Model | None,
               grow: bool = True) -> interface.Model | None:
  """Checks that the settings and the loaded model suit a pyramid. Returns what `build` copies."""
  for name in _NOT_FOR_A_PYRAMID:
    if getattr(settings, name) != getattr(settings_lib.Settings, name):
      raise errors.Error(f"--{name} is for the paper's model; leave it out for a pyramid")
  if not isinstance(source, codec.Codec | None):
    raise errors.Error(f"{settings.warm_start}: this model is no pyramid; start from "
                       "'bundled', or leave out --architecture")
  if settings.warm_start == "bundled" and not grow:  # The backup fits this one's layers alone.
    return loading.load(folders.bundled_path(folders.PLAIN_PYRAMID))
  return source


def build(settings: settings_lib.Settings, source: codec.Codec | None,
          patches: Callable[[], np.ndarray], grow: bool = True) -> trainable.PyramidModel:
  """The model that `settings` ask for: a copy of `source`, or one fitted to uint8 `patches()`.

  With `grow` it gains the post-filter and the step modulation that it lacks. They start at zero.
  """
  lambdas = settings.lambdas(options.LAMBDAS, source.lambdas if source else None)
  asked = architecture_lib.Architecture.of_width(settings.num_filters)
  architecture = source.architecture if source else asked
  if settings.num_filters and asked.grown() != architecture.grown():
    raise errors.Error(f"{settings.warm_start}: this model has other widths; leave out "
                       "--num_filters")
  if grow:
    architecture = architecture.grown()
  if source is None:
    padded = interface.extend(patches(), interface.STRIDE).numpy()
    return trainable.PyramidModel(lambdas, architecture,
                                  parameters.fit_bases(architecture.levels, padded))
  arrays = {name: array.numpy() for name, array in source.floats.items()}
  fitted = {name: array for name, array in arrays.items()
            if name.startswith(parameters.FITTED_PREFIXES)}
  model = trainable.PyramidModel(lambdas, architecture, fitted, settings.refine_steps)
  # A table's variable does not depend on the lambdas, so these may change.
  described = parameters.describe(architecture, source.lambdas, fitted)
  for variable, (name, parameter) in zip(model.values, described.items(), strict=True):
    if name in arrays:
      variable.assign(np.float32(parameter.variable(arrays[name])))
  return model
