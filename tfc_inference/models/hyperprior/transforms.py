"""The four transforms of Ballé et al. (2018), made of TFC's layers."""

from collections.abc import Sequence

from tfc_inference.models.hyperprior import layouts, stacks
from tfc_inference.tf_runtime import keras, tf, tfc

LAYOUTS = layouts.LAYOUTS
Layout = layouts.Layout


class Transform(keras.layers.Layer):
  """One of `layouts.LAYOUTS`. TFC's layers hold the weights and a `Stack` runs them."""

  def __init__(self, name: str, inputs: int, filters: int, outputs: int,
               kernel_parameter: str):
    super().__init__(name=name, autocast=False)
    self._layout = layouts.LAYOUTS[name]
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
