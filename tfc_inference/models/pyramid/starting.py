"""The pyramid that a run starts from: a transform codec, or a copy of a trained one."""

from collections.abc import Callable

import numpy as np

from tfc_inference import errors, options
from tfc_inference import settings as settings_lib
from tfc_inference.models.pyramid import architecture as architecture_lib
from tfc_inference.models.pyramid import codec, parameters, trainable
from tfc_inference.search import interface

LEARNING_RATE, KERNEL_DECAY = 6e-3, .08
_NOT_FOR_A_PYRAMID = ("num_latents", "realign", "num_scales", "scale_min", "scale_max")


def build(settings: settings_lib.Settings, source: interface.Model | None,
          patches: Callable[[], np.ndarray]) -> trainable.PyramidModel:
  """The model that `settings` ask for: a copy of `source`, or one fitted to `patches()`."""
  for name in _NOT_FOR_A_PYRAMID:
    if getattr(settings, name) != getattr(settings_lib.Settings, name):
      raise errors.Error(f"--{name} is for the paper's model; leave it out for a pyramid")
  lambdas = settings.lambdas(options.LAMBDAS, source.lambdas if source else None)
  architecture = architecture_lib.Architecture.of_width(settings.num_filters)

  def grow(given: architecture_lib.Architecture) -> architecture_lib.Architecture:
    return given if settings.keep_layers else given.grown()

  if source is None:
    fitted = parameters.fit_bases(architecture.levels,
                                  interface.extend(patches(), interface.STRIDE).numpy())
    return trainable.PyramidModel(lambdas, grow(architecture), fitted)
  if not isinstance(source, codec.Codec):
    raise errors.Error(f"{settings.warm_start}: this model is no pyramid; start from "
                       "'bundled', or leave out --architecture")
  if settings.num_filters and architecture.grown() != source.architecture.grown():
    raise errors.Error(f"{settings.warm_start}: this model has other widths; leave out "
                       "--num_filters")
  arrays = {name: array.numpy() for name, array in source.floats.items()}
  fitted = {name: array for name, array in arrays.items()
            if name.startswith(parameters.FITTED_PREFIXES)}
  architecture = grow(source.architecture)
  model = trainable.PyramidModel(lambdas, architecture, fitted, settings.refine_steps)
  # A table's variable does not depend on the lambdas, so these may change.
  described = parameters.describe(architecture, source.lambdas, fitted)
  for variable, (name, parameter) in zip(model.values, described.items(), strict=True):
    if name in arrays:
      variable.assign(np.float32(parameter.variable(arrays[name])))
  return model
