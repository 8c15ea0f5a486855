"""The settings of the process. No GPU runs here: its errors are raised by the tests."""

import contextlib
import threading
from concurrent import futures

import helpers
import pytest
import tensorflow as tf
from tensorflow.python.framework import config

from tfc_inference import compress, errors
from tfc_inference.tf_runtime import determinism, devices

pytestmark = pytest.mark.both_stacks
DEFAULT, REPEATABLE = (False, True), (True, False)
# What TensorFlow's kernels say for the gradients of UpSampling2D, BatchNormalization and pooling.
REFUSALS = [
    "A deterministic GPU implementation of ResizeNearestNeighborGrad is not currently available",
    "A deterministic GPU implementation of fused batch-norm backprop, when training is disabled, "
    "is not currently available",
    "Determinism is not yet supported for MaxPoolGradWithArgmax"]


def settings():
  return config.is_op_determinism_enabled(), config.tensor_float_32_execution_enabled()


@pytest.fixture(autouse=True)
def said(monkeypatch):
  lines = []
  monkeypatch.setattr(errors.log, "warning", lambda text, *values: lines.append(text % values))
  determinism._warn.cache_clear()
  yield lines
  config.disable_op_determinism()
  config.enable_tensor_float_32_execution(True)


def search(refusal):
  """Runs a graph in a worker thread, with a kernel that refuses to be deterministic."""
  def kernel():
    if config.is_op_determinism_enabled():
      raise NotImplementedError(f"{refusal}.")  # It arrives as an UnimplementedError.
    return settings()

  def work():
    with determinism.repeatable():
      return tf.function(lambda: tf.py_function(kernel, [], [tf.bool] * 2), autograph=False)()

  with futures.ThreadPoolExecutor(1) as pool:
    return tuple(map(bool, pool.submit(work).result()))


@pytest.mark.parametrize("own", [DEFAULT, (False, False), (True, True)])
def test_the_settings_of_the_process_come_back_inside(own):
  if own[0]:
    config.enable_op_determinism()
  config.enable_tensor_float_32_execution(own[1])
  with determinism.repeatable(), determinism.repeatable():
    with determinism.process_settings():
      assert settings() == own
    assert settings() == REPEATABLE
  assert settings() == own


def test_no_other_thread_changes_them_meanwhile():
  def in_a_thread(step):
    thread = threading.Thread(target=step, daemon=True)
    thread.start()
    thread.join(30)
    assert not thread.is_alive()

  searching, coding = contextlib.ExitStack(), contextlib.ExitStack()
  with determinism.process_settings():
    in_a_thread(lambda: searching.enter_context(determinism.repeatable()))
    assert settings() == DEFAULT
    in_a_thread(lambda: coding.enter_context(determinism.process_settings()))
  assert settings() == DEFAULT
  in_a_thread(coding.close)
  assert settings() == REPEATABLE
  in_a_thread(searching.close)
  assert settings() == DEFAULT


@pytest.mark.parametrize("refusal", REFUSALS)
def test_a_search_goes_on_without_determinism_and_says_so_once(refusal, said):
  with determinism.repeatable():
    for _ in range(2):
      assert determinism.where_possible(search)(refusal) == (False, False)
      assert settings() == REPEATABLE
  assert said == [
      f"going on without determinism, so another run may write another file ({refusal})"]


def test_a_function_that_works_stays_deterministic(said):
  with determinism.repeatable():
    assert determinism.where_possible(settings)() == REPEATABLE
  assert not said


def test_another_missing_kernel_is_still_an_error(said):
  with pytest.raises(tf.errors.UnimplementedError, match="grouped"):
    determinism.where_possible(search)("There is no grouped convolution")
  assert not said and settings() == DEFAULT


def test_determinism_that_the_user_asked_for_is_kept():
  config.enable_op_determinism()
  with pytest.raises(errors.Error, match=r"ResizeNearestNeighborGrad.*; turn that off"):
    determinism.where_possible(search)(REFUSALS[0])
  assert settings() == (True, True)


def test_a_metric_without_a_deterministic_gradient_still_refines(tiny, monkeypatch, said):
  def kernel(gradient):
    if config.is_op_determinism_enabled():
      raise NotImplementedError(f"{REFUSALS[0]}.")
    return gradient

  def backward(gradient):
    if tf.executing_eagerly() and config.is_op_determinism_enabled():
      raise tf.errors.UnimplementedError(None, None, f"{REFUSALS[0]}.")
    return tf.reshape(tf.py_function(kernel, [gradient], tf.float32), tf.shape(gradient))

  layer = tf.custom_gradient(lambda x: (tf.identity(x), backward))
  monkeypatch.setattr(devices.DeviceConfig, "is_gpu", True)
  plain, refined = (compress(tiny, helpers.photo(), steps=steps,
                             metric=lambda x, y: tf.square(layer(x) - y)) for steps in (0, 10))
  assert refined != plain
  assert len(said) == 1 and "without determinism" in said[0]
  assert settings() == DEFAULT
