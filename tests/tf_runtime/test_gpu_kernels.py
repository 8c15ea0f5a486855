"""Checks traced graphs against the kernels that TensorFlow registers, which needs no GPU.

Without a kernel, XLA fails, and plain TensorFlow silently copies the tensors to the CPU and back.
"""

import functools

import helpers
import numpy as np
import pytest
import tensorflow as tf
from tensorflow.python.framework import kernels

import tfc_inference
from tfc_inference import options, settings
from tfc_inference.encoder import encode
from tfc_inference.images import pictures
from tfc_inference.models import loading
from tfc_inference.models.pyramid import starting
from tfc_inference.networks import tf_backend
from tfc_inference.search import loop
from tfc_inference.tf_runtime import devices, gpu_trial, keras
from tfc_inference.training import run

pytestmark = pytest.mark.skipif(not tf.test.is_built_with_cuda(), reason="has no GPU kernels")


@pytest.fixture(autouse=True)
def as_with_a_gpu(monkeypatch):
  monkeypatch.setattr(gpu_trial, "failure", lambda: None)
  monkeypatch.setattr(tf.config, "get_visible_devices", lambda kind: [kind])


@functools.cache
def registered(op, xla):
  return [kernel for kernel in kernels.get_registered_kernels_for_op(op).kernel
          if kernel.device_type in (["XLA_GPU_JIT"] if xla else ["GPU", "DEFAULT"])]


def without_kernel(function, xla=False):
  def allows(constraint, node):
    given = node.attr[constraint.name]
    return set(given.list.type or [given.type]) - {0} <= set(constraint.allowed_values.list.type)

  graph = function.graph.as_graph_def()
  nodes = [*graph.node, *(node for inner in graph.library.function for node in inner.node_def)]
  assert len(nodes) > 100
  return {(node.op, *(tf.as_dtype(each.type).name for each in node.attr.values() if each.type))
          for node in nodes if node.op != "Placeholder" and not any(
              all(allows(one, node) for one in kernel.constraint)
              for kernel in registered(node.op, xla))}


class Traced(Exception):
  """Carries the search's graph, which need not run."""


@pytest.mark.parametrize("path, method, metric, dtype, xla", [
    (helpers.TINY_GROWN, "mean_field", "perceptual", "bfloat16", False),
    (helpers.TINY_GROWN, "mean_field", "perceptual", "float16", True),
    (helpers.TINY, "sga", "ms-ssim", "bfloat16", False),
    (helpers.TINY_BITS_BACK, "sga", None, "bfloat16", True)], ids=lambda value: str(value)[-16:])
def test_the_search_stays_on_a_gpu(monkeypatch, path, method, metric, dtype, xla):
  def trace(self, function, *arguments):
    specs = tf.nest.map_structure(self._spec, arguments)
    raise Traced(tf.function(function, autograph=False).get_concrete_function(*specs))

  tf.function(tf.abs, jit_compile=True)(1.)  # XLA registers its kernels at its first use.
  monkeypatch.setattr(loop.Loop, "_call", trace)
  monkeypatch.setattr(model := loading.load(path), "loops", {})
  coding = encode.Encoder(model, options.Options(method=method, metric=metric),
                          devices.DeviceConfig(dtype=dtype, xla=xla))
  with pytest.raises(Traced) as caught:
    coding.encode([pictures.Picture(helpers.photo(176, 176))])
  search, = caught.value.args
  assert not without_kernel(search, xla)
  # XLA refuses a variable of another device, and any device may be given the model.
  assert not search.variables


def test_bbvi_stays_on_a_gpu(tiny_bits_back):
  assert not without_kernel(tiny_bits_back.bbvi._fit.get_concrete_function())


def pyramid():
  return starting.build(settings.Settings("m"), loading.load(helpers.TINY_PYRAMID), None)


@pytest.mark.parametrize("build", [
    pyramid, lambda: tfc_inference.BitsBackModel(.01, 4, 8, .11, 16.)], ids=["pyramid", "paper"])
def test_training_stays_on_a_gpu(build):
  keras.mixed_precision.set_global_policy("mixed_bfloat16")
  try:
    model = build()
  finally:
    keras.mixed_precision.set_global_policy("float32")
  model.compile(optimizer=run._optimizer(settings.Settings("m"), "mixed_bfloat16", starting))
  # Each variable repeats the optimizer's operations, so one kernel stands for all.
  kernel = max(model.trainable_variables, key=lambda variable: variable.shape.rank)
  model.optimizer.build([kernel])
  apply = model.optimizer.apply_gradients
  model.optimizer.apply_gradients = lambda pairs: apply([p for p in pairs if p[1] is kernel])
  assert not without_kernel(tf.function(model.train_step, autograph=False).get_concrete_function(
      tf.TensorSpec([2, 64, 64, 3])))


def test_a_gpus_softsign_has_the_bits_of_tensorflows():
  every = tf.bitcast(tf.cast(tf.range(2 ** 16), tf.uint16), tf.bfloat16)
  results = []
  for softsign in (tf_backend.softsign, tf.nn.softsign):
    with tf.GradientTape() as tape:
      tape.watch(every)
      values = softsign(every)
    results.append(np.float32([values, tape.gradient(values, every)]))
  np.testing.assert_array_equal(*results)
