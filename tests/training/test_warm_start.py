import helpers
import numpy as np
import pytest
import tensorflow as tf

import tfc_inference
from tfc_inference import settings
from tfc_inference.models import sparsity, table
from tfc_inference.models.hyperprior import starting
from tfc_inference.training import callbacks

IMAGES = np.stack([helpers.photo(64, 64, seed) for seed in range(8)])


def warm(source, **changes):
  config = source.weights.config
  chosen = settings.Settings(
      "m", num_scales=config.num_scales, scale_max=config.scale_max, warm_start="source",
      bits_back=config.kind == "bits_back", **changes)
  return table.module(config.family, "starting").build(chosen, source)


def latents_of(source):
  return source.arrays["log_steps"].shape[1]


@pytest.mark.parametrize("name", ["tiny", "tiny_bits_back"])
def test_a_warm_start_is_a_copy(request, name):
  source = request.getfixturevalue(name)
  copy = warm(source).freeze()
  assert copy.config == source.weights.config
  for name, array in source.weights.arrays.items():
    np.testing.assert_allclose(copy.arrays[name], array, rtol=1e-3, err_msg=name,
                               atol=1e-6 if array.dtype.kind == "f" else 1)


@pytest.mark.parametrize("name", ["tiny", "tiny_bits_back"])
def test_more_latents_leave_the_pictures_alone(request, name):
  source = request.getfixturevalue(name)
  wider = warm(source, num_latents=latents_of(source) + 3)
  assert wider.log_steps.shape[1] == latents_of(source) + 3
  np.testing.assert_allclose(wider.reconstruct(IMAGES), warm(source).reconstruct(IMAGES), atol=.01)


def test_latents_cannot_be_taken_away(tiny):
  with pytest.raises(tfc_inference.Error, match="only the second can be raised"):
    warm(tiny, num_latents=latents_of(tiny) - 1)


def test_the_rotation_separates_sparse_sources():
  random = np.random.default_rng(0)
  sources = random.normal(size=(4000, 4, 6)) * np.exp(random.normal(size=(4000, 1, 6)))
  blend = np.linalg.qr(random.normal(size=(6, 6)))[0]
  assert np.abs(blend @ sparsity.rotation(sources @ blend, .05)).max(1).min() > .99


def test_realignment_changes_the_latents_and_not_the_pictures(tiny):
  # The synthesis ignores the added channel.
  model = warm(tiny, realign=True, num_latents=latents_of(tiny) + 1)
  x = tf.constant(IMAGES / 255. - .5, tf.float32)
  y = model.analysis_transform(x)
  pixels = model.synthesis_transform(y)
  starting.realign(model, tf.data.Dataset.from_tensors(IMAGES))
  turned = model.analysis_transform(x)
  assert np.std(turned - y) > .5 * np.std(y)
  np.testing.assert_allclose(model.synthesis_transform(turned), pixels, atol=1e-3)
  assert helpers.mse(IMAGES, model.reconstruct(IMAGES)) < 2 * helpers.mse(
      IMAGES, warm(tiny).reconstruct(IMAGES))


def test_folded_channels_last_through_a_backup_and_into_the_codec(tiny, tmp_path):
  model, resumed = warm(tiny), warm(tiny)
  model.folded.assign(np.arange(latents_of(tiny), dtype=np.float32) % 2)
  for each in (model, resumed):
    each.compile(optimizer="sgd")
    saved = callbacks.Backup(each, settings.Settings("m", train_path=str(tmp_path)), True)
    saved.restore()
    saved.on_epoch_end(0)
  codec = table.from_weights(resumed.freeze())
  y, z = codec.analyze(tf.constant(IMAGES), codec.rate_index(.01))
  y = y.numpy() * np.exp(model.log_steps[3])
  y[..., 1::2] = np.abs(y[..., 1::2])
  np.testing.assert_allclose(z * np.exp(model.hyper_log_steps[3]),
                             model.hyper_analysis_transform(y), atol=.01)
  np.testing.assert_array_equal(warm(codec).folded, model.folded)


def test_realignment_needs_a_warm_start_and_one_machine(cli, monkeypatch):
  cli("train", "--realign", model="m").failed_with("--warm_start")
  monkeypatch.setenv("TF_CONFIG", "{}")
  cli("train", "--realign", "--warm_start", helpers.TINY, model="m").failed_with("one machine")
