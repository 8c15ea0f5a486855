"""The four transforms as TFC's layers: ours for training, and a script's for a warm start.

This is the only file that knows the names of TFC's private attributes.
"""

import contextlib
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

from tfc_inference import errors
from tfc_inference.models import weights
from tfc_inference.models.hyperprior import freezing, stacks
from tfc_inference.tf_runtime import keras, tf, tfc

_SCRIPT_DEFAULTS = {"lmbda": .01, "scale_min": .11, "scale_max": 256.}
_MISFITS = (AttributeError, IndexError, TypeError, ValueError, tf.errors.InvalidArgumentError)


class Transform(keras.layers.Layer):
  """One of `stacks.LAYOUTS`. TFC's layers hold the weights and a `Stack` runs them."""

  def __init__(self, name: str, inputs: int, filters: int, outputs: int,
               kernel_parameter: str):
    super().__init__(name=name, autocast=False)
    self._layout = stacks.LAYOUTS[name]
    convolutions = []
    for index, (size, stride, activation) in enumerate(self._layout.layers):
      is_last = index == len(self._layout.layers) - 1
      transposed = self._layout.transposed
      layer = tfc.SignalConv2D(
          outputs if is_last else filters, (size, size), name=f"layer_{index}",
          corr=not transposed, padding="same_zeros",
          strides_up=stride if transposed else 1,
          strides_down=1 if transposed else stride,
          use_bias=not (is_last and name == "hyper_analysis"),
          kernel_parameter=kernel_parameter,
          activation=_activation(activation, filters))
      layer.build((None, None, None, filters if index else inputs))
      convolutions.append(layer)
    self.convolutions = convolutions

  def call(self, x: tf.Tensor) -> tf.Tensor:
    return stacks.Stack(self.convs(), tf.as_dtype(self.compute_dtype))(x)

  def convs(self) -> list[stacks.Conv]:
    """The present weights, in float32 and without reparameterization."""
    result = []
    for layer, (_, stride, activation) in zip(
        self.convolutions, self._layout.layers, strict=True):
      values = {name: tf.convert_to_tensor(parameter)
                for name, parameter in _parameters(layer).items()}
      result.append(stacks.Conv(
          bias=values.pop("bias", None), stride=stride, activation=activation,
          transposed=self._layout.transposed, **values))
    return result

  def assign(self, convs: Sequence[stacks.Conv]) -> None:
    """The inverse of `convs`."""
    for layer, conv in zip(self.convolutions, convs, strict=True):
      for name, parameter in _parameters(layer).items():
        _assign(parameter, tf.cast(conv.tensors()[name], tf.float32))


def _activation(name: str, filters: int) -> object:
  if name not in stacks.GDN_KINDS:
    return tf.nn.relu if name == "relu" else None
  gdn = tfc.GDN(inverse=name == "igdn")
  gdn.build((None, None, None, filters))
  return gdn


def _parameters(layer: tfc.SignalConv2D) -> dict[str, tf.Module]:
  parameters = {"kernel": layer.kernel_parameter}
  if layer.use_bias:
    parameters["bias"] = layer.bias_parameter
  if isinstance(layer.activation, tfc.GDN):
    parameters["beta"] = layer.activation.beta_parameter
    parameters["gamma"] = layer.activation.gamma_parameter
  return parameters


def _assign(parameter: tf.Module, value: tf.Tensor) -> None:
  if isinstance(parameter, tfc.RDFTParameter):
    parameter.set_weights(tfc.RDFTParameter(value).get_weights())
  elif isinstance(parameter, tfc.GDNParameter):
    parameter.set_weights(tfc.GDNParameter(value).get_weights())
  else:
    parameter.assign(value)


class ScriptLayers:
  """The analysis and synthesis of bmshj2018.py or ms2020.py, and the former's hyperprior.

  Attributes:
    lambdas: The one that the model was trained for.
    prior_values: Of the hyper-latents' prior, if `transforms` has their two transforms.
  """

  pixel_offset = 0.

  def __init__(self, saved: Any, config: Mapping[str, Any]):
    """Takes what `tf.saved_model.load` restored, and its constructor's arguments."""
    config = _SCRIPT_DEFAULTS | dict(config)
    self.lambdas = (float(config["lmbda"]),)
    try:
      self._convs = {name: _checked(saved, name) for name in ("analysis", "synthesis")}
    except _MISFITS as error:
      raise errors.Error("this model has other layers than bmshj2018.py and cannot be a warm "
                         "start; train without one") from error
    with contextlib.suppress(*_MISFITS):
      hyper = {name: _checked(saved, name) for name in ("hyper_analysis", "hyper_synthesis")}
      tables = len(tf.convert_to_tensor(saved.entropy_model._cdf_offset))
      scales = weights.Config("scale", self.lambdas, tables, config["scale_min"],
                              config["scale_max"])
      self.prior_values = _prior_values(saved.hyperprior)
      if (hyper["hyper_synthesis"][-1].kernel.shape[3]
          == self._convs["analysis"][-1].kernel.shape[3]):
        self._convs |= hyper | {"hyper_synthesis": freezing.with_mean_and_log_scale(
            hyper["hyper_synthesis"], scales)}

  def transforms(self) -> dict[str, Sequence[stacks.Conv]]:
    return dict(self._convs)


def _checked(saved: Any, name: str) -> list[stacks.Conv]:
  """A transform's layers. Raises a `ValueError` if an edited script computes something else."""
  layer = getattr(saved, f"{name}_transform")
  convs = _convs(layer, stacks.LAYOUTS[name])
  if name == "synthesis":
    y = tf.round(tf.random.stateless_normal([1, 3, 3, convs[0].kernel.shape[2]], [0, 0]))
    dtype = layer.__call__.concrete_functions[0].inputs[0].dtype
    theirs = tf.cast(layer(tf.cast(y, dtype)), tf.float32)
    if tf.norm(255 * stacks.Stack(convs)(y) - theirs) > .1 * tf.norm(theirs):
      raise ValueError("its synthesis differs from the script's")
  return convs


def _convs(sequential: Any, layout: stacks.Layout) -> list[stacks.Conv]:
  """The float32 weights of a Sequential of `tfc.SignalConv2D`."""
  names = (f"layer_with_weights-{index}" for index in itertools.count())
  layers = [getattr(sequential, name) for name in
            itertools.takewhile(lambda name: hasattr(sequential, name), names)]
  result = []
  for layer, (size, stride, activation) in zip(layers, layout.layers, strict=True):
    gdn = {}
    if activation in stacks.GDN_KINDS:
      gdn = {"beta": _gdn_parameter(layer._activation._beta_parameter, 1e-6),
             "gamma": _gdn_parameter(layer._activation._gamma_parameter, 0.)}
    bias = getattr(layer, "_bias_parameter", None)
    result.append(stacks.Conv(
        _kernel(layer._kernel_parameter, size), None if bias is None else _value(bias),
        stride, layout.transposed, activation, **gdn))
  return result


def _value(variable: tf.Variable) -> tf.Tensor:
  return tf.cast(tf.convert_to_tensor(variable), tf.float32)


def _kernel(stored: Any, size: int) -> tf.Tensor:
  if isinstance(stored, tf.Variable):
    return _value(stored)
  parameter = tfc.RDFTParameter(None, shape=[size, size, *stored.real.shape[:2]],
                                dtype=tf.float32)
  parameter.real.assign(_value(stored.real))
  parameter.imag.assign(_value(stored.imag))
  return parameter()


def _gdn_parameter(stored: Any, minimum: float) -> tf.Tensor:
  parameter = tfc.GDNParameter(None, minimum=minimum, shape=stored.variable.shape,
                               dtype=tf.float32)
  parameter.variable.assign(_value(stored.variable))
  return parameter()


def _prior_values(noisy_deep_factorized: Any) -> list[tf.Tensor]:
  base = noisy_deep_factorized._base
  # The order of `tf.Module.variables`.
  return [*map(_value, [*base._biases, *base._factors, *base._matrices])]
