"""Reads what `tf.saved_model.load` restores of TFC's layers and entropy models.

This is the only file that knows the names of TFC's private attributes.
"""

import itertools
from typing import Any

import tensorflow as tf

from tfc_inference.families.hyperprior import freezing, transforms
from tfc_inference.networks.hyperprior import stacks
from tfc_inference.tf_runtime.libraries import tfc


def convs(sequential: Any, layout: transforms.Layout) -> list[stacks.Conv]:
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


def prior(noisy_deep_factorized: Any) -> tfc.DeepFactorized:
  base = noisy_deep_factorized._base
  # The order of `tf.Module.variables`.
  return freezing.prior([*map(_value, [*base._biases, *base._factors, *base._matrices])])


class EntropyModel:
  """Codes symbols with the tables that a TFC entropy model saved."""

  def __init__(self, stored: Any):
    self._cdf = tf.convert_to_tensor(stored._cdf)
    self._lowest = tf.convert_to_tensor(stored._cdf_offset)
    self.num_tables = len(self._lowest)
    offset = getattr(stored, "_quantization_offset", None)
    self.offset = tf.zeros([]) if offset is None else _value(offset)

  def encode(self, symbols: tf.Tensor, indexes: tf.Tensor | None = None) -> tf.Tensor:
    """Tables go by channel, or by float `indexes` cut off as TFC cuts them."""
    if indexes is None:
      indexes = tf.broadcast_to(tf.range(self.num_tables), symbols.shape)
    else:
      indexes = tf.cast(tf.clip_by_value(indexes, 0, self.num_tables - 1), tf.int32)
    handle = tfc.create_range_encoder([1], self._cdf)
    handle = tfc.entropy_encode_index(handle, indexes,
                                      symbols - tf.gather(self._lowest, indexes))
    return tfc.entropy_encode_finalize(handle)
