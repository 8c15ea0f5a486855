"""A pyramid's post-filter and step modulation, and how a model comes by them."""

import json

import helpers
import numpy as np
import pytest
import tensorflow as tf

from tfc_inference import compress, decompress, options, settings
from tfc_inference.format import container
from tfc_inference.models import table
from tfc_inference.models.pyramid import starting, trainable
from tfc_inference.networks import tiles
from tfc_inference.search import methods
from tfc_inference.training import callbacks, run, soap


@pytest.fixture(scope="module")
def grown(tiny_pyramid):
  tf.random.set_seed(0)
  return starting.build(settings.Settings("m"), tiny_pyramid, None)


@pytest.fixture(scope="module")
def trained(grown):
  """As if training had brought the new layers to life."""
  frozen, random = grown.freeze(), np.random.default_rng(0)
  changed = {name: np.float16(random.normal(0, .02, array.shape))
             for name, array in frozen.arrays.items()
             if name.endswith(("filter/out/kernel", "stretch/out/kernel"))}
  assert len(changed) == 3
  return table.from_weights(type(frozen)(frozen.config, frozen.arrays | changed))


def test_a_grown_model_starts_with_the_same_pictures(tiny_pyramid, grown):
  kept = starting.build(settings.Settings("m"), tiny_pyramid, None, grow=False)
  assert len(grown.values) > len(kept.values)
  image = helpers.photo()[None]
  np.testing.assert_allclose(grown.reconstruct(image), kept.reconstruct(image), atol=1e-3)
  assert json.dumps(kept.architecture.to_dict()) == json.dumps(
      tiny_pyramid.weights.config.architecture)


def test_its_files_decode_alike_on_both_backends_and_in_tiles(trained, tiny_pyramid, monkeypatch):
  image = helpers.photo(200, 275)
  data = compress(trained, image, steps=0)
  pixels = decompress(trained, data)
  assert container.peek(data).version == 3
  assert helpers.distance(
      pixels, decompress(tiny_pyramid, compress(tiny_pyramid, image, steps=0))) > 3
  assert helpers.distance(trained.decoder.read(data)[0], pixels) <= 1
  monkeypatch.setattr(tiles, "SIDE", 128)
  assert helpers.distance(helpers.numpy_decoder(trained).read(data)[0], pixels) <= 1


def test_padding_changes_none_of_its_pixels(trained):
  rate_index = trained.rate_index(.01)
  y = tf.round(trained.analyze(helpers.photo(48, 64)[None], rate_index)[0])
  padded, mask = (tf.pad(x, [[0, 0], [0, 2], [0, 1], [0, 0]]) for x in (y, y[..., :1] * 0 + 1))
  np.testing.assert_allclose(trained.synthesis()(padded, rate_index, mask)[:, :48, :64],
                             trained.synthesis()(y, rate_index, None), atol=.02)


@pytest.mark.parametrize("mask", [None, np.ones([1, 3, 4, 1], np.float32)], ids=["plain", "padded"])
def test_a_draft_leaves_out_the_filter(trained, mask):
  rate_index = trained.rate_index(.01)
  y = tf.round(trained.analyze(helpers.photo(48, 64)[None], rate_index)[0])
  whole, draft = (trained.synthesis()(y, rate_index, mask, each) for each in (False, True))
  assert np.abs(whole - draft).max() > 1
  for is_draft, expected in ((False, whole), (True, draft)):
    np.testing.assert_allclose(trained.synthesis()(y, rate_index, mask, tf.constant(is_draft)),
                               expected, atol=.01)


def test_training_sees_most_patches_along_the_axes_of_its_colours(grown):
  shades = np.random.default_rng(0).integers(-60, 60, (16, 32, 32, 1))
  patches = np.uint8(128 + shades * [1, .8, .3])
  seen, = grown.as_coded(tf.data.Dataset.from_tensors(patches)).as_numpy_iterator()
  is_gray = np.ptp(seen, axis=3).max((1, 2)) <= 6
  assert 10 <= is_gray.sum() < 16
  np.testing.assert_array_equal(seen[~is_gray], patches[~is_gray])


def test_a_refined_patch_serves_three_steps_that_lie_far_apart():
  pool = trainable.Pool()

  def step(number):
    fresh = tf.constant([2 * number, 2 * number + 1])
    first, *others = pool.exchange([fresh, fresh[:, None] * [1, 1], -fresh], tf.constant(6))
    np.testing.assert_array_equal([others[0][:, 1], -others[1]], [first, first])
    return first.numpy().tolist()

  given = [step(number) for number in range(80)]
  assert given[40] == [80, 81, 48, 49, 16, 17]
  assert [number for number, each in enumerate(given) if 80 in each] == [40, 56, 72]
  pool.clear()
  assert step(0) == given[0] == [0, 1] * 3


def test_the_filter_is_blind_to_a_flat_colour(trained):
  flat = np.float32([.9, -2., .3]) * np.ones([1, 16, 16, 1], np.float32)
  ops = trained.receiver.float_ops(0)
  np.testing.assert_allclose(trained.architecture.post_filter(ops, flat, None), flat, atol=1e-4)


@pytest.mark.parametrize("recorded, keeps", [
    ({}, True), ({"keep_layers": True}, True), ({"keep_layers": False}, False), (None, False)])
def test_a_backup_of_any_release_resumes_with_its_layers(tiny_pyramid, tmp_path, monkeypatch,
                                                         recorded, keeps):
  """`recorded` is what a release wrote beside today's settings, or None for this one."""
  chosen = settings.Settings(
      str(tmp_path / "m"), train_path=str(tmp_path), warm_start=helpers.TINY_PYRAMID, patchsize=48,
      train_glob=helpers.save_photos(tmp_path / "photos", 1), optimizer="adam",
      max_validation_steps=0, precision_policy="float32")
  begun = starting.build(chosen, tiny_pyramid, None, grow=not keeps)
  begun.values[0].assign_add(tf.ones_like(begun.values[0]))
  begun.compile(optimizer=run._optimizer(chosen, "float32", starting))
  begun.optimizer.build(begun.trainable_variables)
  backup = callbacks.Backup(begun, chosen, True)
  backup.restore()
  if recorded is not None:
    (tmp_path / "backup/settings.json").write_text(json.dumps(chosen.binding() | recorded))
  assert not callbacks.backup_keeps_layers(chosen.train_path)  # There is no checkpoint yet.
  backup.on_epoch_end(2)

  def fit(model, data, initial_epoch, **others):
    assert (initial_epoch, model.architecture) == (3, begun.architecture)
    np.testing.assert_array_equal(model.values[0], begun.values[0])
    raise InterruptedError

  monkeypatch.setattr(trainable.PyramidModel, "fit", fit)
  with pytest.raises(InterruptedError):
    run.train(chosen)


@pytest.mark.parametrize("grow", [False, True])
def test_a_run_that_keeps_its_layers_starts_from_the_plain_pyramid(grow):
  chosen = settings.Settings("m", architecture="pyramid", warm_start="bundled")
  assert run._starting_point(chosen, grow)[1].adapts == grow


@pytest.mark.parametrize("metric, guarded", [
    ("mse", [False, False]), ("ms-ssim", [False, True]), ("perceptual", [True, True])])
def test_a_search_is_guarded_where_it_would_swing(tiny_pyramid, trained, metric, guarded):
  assert [methods.search_config(options.Options(metric=metric), model).method.is_guarded
          for model in (tiny_pyramid, trained)] == guarded


def test_a_stage_ends_at_the_rate_that_the_next_begins_with():
  schedule = soap.WarmUpAndDecay(3e-3, 1000, 100, final=2e-3)
  np.testing.assert_allclose([schedule(step) for step in (49, 500, 1000)],
                             [2.951e-3 / 2, 2.5e-3, 2e-3], 1e-4)
