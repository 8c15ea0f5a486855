"""Training with what other machines give it."""

import platform
import types

import helpers
import numpy as np
import pytest
import tensorflow as tf

import tfc_inference
from tfc_inference import settings
from tfc_inference.models.bits_back import codec, trainable
from tfc_inference.tf_runtime import keras
from tfc_inference.training import callbacks


def test_an_optimizer_by_name_trains_on_apple_silicon(monkeypatch):
  model = tfc_inference.MeanScaleHyperpriorModel(.01, 4, 8, .11, 16.)
  with monkeypatch.context() as patch:
    patch.setattr(platform, "system", lambda: "Darwin")
    patch.setattr(platform, "processor", lambda: "arm")
    model.compile(optimizer="adam", run_eagerly=True)
  assert isinstance(model.optimizer, keras.optimizers.legacy.Adam)
  losses = model.fit(helpers.photo(32, 32)[None], epochs=5, verbose=0).history["loss"]
  assert losses[-1] < losses[0]


def test_a_lack_of_memory_is_not_called_a_damaged_backup(tmp_path):
  def restore(path):
    raise tf.errors.InternalError(None, None, "Dst tensor is not initialized.")

  model = tfc_inference.MeanScaleHyperpriorModel(.01, 4, 8, .11, 16.)
  model.compile(optimizer="adam")
  saved = callbacks.Backup(model, settings.Settings("m", train_path=str(tmp_path)), True)
  saved.restore()
  saved._manager = types.SimpleNamespace(latest_checkpoint="latest")
  saved._checkpoint = types.SimpleNamespace(restore=restore)
  with pytest.raises(tf.errors.InternalError):
    saved.restore()


def test_training_and_the_search_rate_the_posterior_alike(tiny_bits_back):
  channels = len(tiny_bits_back.prior_values[0])
  arguments = (*3 * tf.random.stateless_normal([3, 1, 4, 4, channels], [0, 0]),
               tiny_bits_back.prior, tf.fill([channels], .3))
  np.testing.assert_allclose(trainable._sample_with_kl(*arguments),
                             codec.sample_posterior(*arguments), 1e-5, 1e-5)
