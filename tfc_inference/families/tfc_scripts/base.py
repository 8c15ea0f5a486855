"""What the models of TFC's three scripts share."""

import abc
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from tfc_inference import errors
from tfc_inference.families.hyperprior import stacked, transforms
from tfc_inference.families.tfc_scripts import restored
from tfc_inference.inference import family, rates
from tfc_inference.networks import tiles
from tfc_inference.networks.hyperprior import stacks
from tfc_inference.storage import weights
from tfc_inference.tf_runtime import container

# TFC's tables have 12 bits, so no symbol inside one is less likely than this.
LEAST_MASS = 2. ** -12


class ForeignModel(stacked.StackedModel):
  """Searches with frozen copies of the layers, and codes with the model's own.

  Attributes:
    layouts: Of the analysis and the synthesis.
    shapes: Where in a file the shapes of the image, of y and of z are.
  """

  layouts = transforms.LAYOUTS["analysis"], transforms.LAYOUTS["synthesis"]
  shapes: slice

  def __init__(self, saved: Any, config: Mapping[str, Any]):
    """Takes the restored SavedModel, and its constructor's arguments."""
    super().__init__()
    self.analysis_convs = restored.convs(saved.analysis_transform, self.layouts[0])
    self.synthesis_convs = restored.convs(saved.synthesis_transform, self.layouts[1])
    self.saved = saved
    self.lambdas = (float(config["lmbda"]),)
    traced = saved.synthesis_transform.__call__.concrete_functions[0]
    self.dtype = traced.outputs[0].dtype
    self._check_synthesis()

  def _check_synthesis(self) -> None:
    """A changed script can keep the layers' shapes and compute something else."""
    channels = self.synthesis_convs[0].kernel.shape[2]
    y = tf.round(tf.random.stateless_normal([1, 3, 3, channels], [0, 0]))
    theirs = tf.cast(call(self.saved.synthesis_transform, y), tf.float32)
    if tf.norm(self.synthesis()(y, None, None) - theirs) > .1 * tf.norm(theirs):
      raise ValueError("its synthesis differs from the script's")

  @abc.abstractmethod
  def _tensors(self, latents: family.Latents, shapes: Sequence[tf.Tensor]) -> list[tf.Tensor]:
    """What the model's own `compress` would return for these latents."""

  def write(self, latents: family.Latents, size: tuple[int, int], setting: tf.Tensor,
            extras: bytes) -> bytes:
    shapes = [tf.constant(size), *(tf.shape(latent)[1:3] for latent in latents)]
    return container.pack(self._tensors(latents, shapes), extras)

  def read(self, data: bytes) -> tuple[np.ndarray, bytes]:
    if (needed := container.fingerprint(data)) is not None:
      raise errors.Error(f"the file needs model {needed:08x}, and this is one of TFC's; "
                         "give the one that compressed it with --model_path")
    signature = self.saved.decompress.input_signature
    tensors, extras = container.unpack(data, [spec.dtype for spec in signature])
    failure = errors.Error(
        "the file is damaged, or is from another model or other hardware; decode it with "
        "the model and the kind of machine that compressed it")
    if not all(map(tf.TensorSpec.is_compatible_with, signature, tensors)):
      raise failure
    size, *shapes = (shape.numpy() for shape in tensors[self.shapes])
    container.check_size(*size.tolist())
    for shape, stride in zip(shapes, self.strides, strict=True):
      if np.any(shape * np.int64(stride) < size) or np.any(shape > (size + tiles.GRID) // stride):
        raise failure
    try:
      return self.saved.decompress(*tensors).numpy(), extras
    except tf.errors.InvalidArgumentError as error:
      raise failure from error


def call(layer: Any, x: tf.Tensor) -> tf.Tensor:
  """Calls a restored layer in the type that it was traced for."""
  return layer(tf.cast(x, layer.__call__.concrete_functions[0].inputs[0].dtype))


def frozen(layer: Any, layout: transforms.Layout) -> stacks.Stack:
  return stacks.Stack(restored.convs(layer, layout))


def scale_config(config: Mapping[str, Any], tables: restored.EntropyModel) -> weights.Config:
  return weights.Config("scale", (config["lmbda"],), tables.num_tables,
                        config["scale_min"], config["scale_max"])


def indexed_bits(residual: tf.Tensor, indexes: tf.Tensor, config: weights.Config) -> tf.Tensor:
  """Bits under the table that TFC's coder takes: the index is rounded down."""
  indexes = rates.bound(indexes, 0., config.num_scales - 1.)
  indexes += tf.stop_gradient(tf.floor(indexes) - indexes)
  log_scale = math.log(config.scale_min) + indexes * config.log_scale_spacing
  return rates.gaussian_bits(residual, log_scale, LEAST_MASS)
