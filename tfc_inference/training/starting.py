"""Which family a run trains, and the trained model that it may start from."""

import types

from tfc_inference import errors
from tfc_inference import settings as settings_lib
from tfc_inference.models import base_codec, folders, loading, table
from tfc_inference.models.hyperprior import transforms
from tfc_inference.search import interface

Source = interface.Model | transforms.ScriptLayers | None


def load_source(settings: settings_lib.Settings) -> Source:
  path = settings.warm_start
  if path is None:
    return None
  if path == "bundled":
    name = _family_name(settings, None)
    # The backup of a run that an earlier release began fits these layers alone.
    is_plain = name == "pyramid" and settings.keep_layers
    path = folders.bundled_path(folders.PLAIN_PYRAMID) if is_plain else folders.bundled(name)
  if folders.weights_path(path):
    return loading.load(path)
  model = table.tfc_models.load(
      path)  # It will code nothing, so it may run on the kernels of training.
  with errors.about(path):
    return transforms.ScriptLayers(getattr(model, "source", None), getattr(model, "config", {}))


def family_of(settings: settings_lib.Settings, source: Source) -> types.ModuleType:
  """The family's `starting.py`."""
  name = _family_name(settings, source)
  if settings.refine_steps and name != "pyramid":
    raise errors.Error("--refine_steps is for a pyramid; leave it out for the paper's model")
  return table.module(name, "starting")


def _family_name(settings: settings_lib.Settings, source: Source) -> str:
  if settings.bits_back:
    return "bits_back"
  if settings.architecture:
    return settings.architecture
  if isinstance(source, base_codec.Codec) and source.weights.config.architecture:
    return source.weights.config.family
  return settings_lib.DEFAULT_ARCHITECTURE
