import io
import os

import helpers
import hypothesis
import numpy as np
import pytest
import shortcuts
import tensorflow as tf
from hypothesis import strategies as st
from PIL import Image, ImageDraw

from tfc_inference import Error, compress, decompress, load_model, options, settings
from tfc_inference.format import container, lossless
from tfc_inference.images import pictures
from tfc_inference.models import loading
from tfc_inference.models.pyramid import (
  architecture,
  codec,
  context,
  parameters,
  starting,
  trainable,
  transforms,
)
from tfc_inference.networks import arithmetic, numpy_backend, tf_backend, tiles
from tfc_inference.tf_runtime import packing
from tfc_inference.training import callbacks as callbacks_lib
from tfc_inference.training import patches


def patterns(side=64):
  random, (rows, columns) = np.random.default_rng(0), np.indices((side, side, 1))[:2]
  text = Image.new("RGB", (side, side), "blue")
  ImageDraw.Draw(text).multiline_text((1, 1), "The quick\nbrown fox\njumps over\n0123", "red")
  return {"checker": np.uint8((rows + columns) % 2 * [255, 255, 255]),
          "stripes": np.uint8(np.where(columns % 2, [255, 0, 0], [0, 255, 255])),
          "bilevel": np.uint8(random.integers(0, 2, (side, side, 1)) * [255, 255, 255]),
          "noise": random.integers(0, 256, (side, side, 3), np.uint8), "text": np.asarray(text)}


def test_an_untrained_pyramid_loses_nothing_but_the_rounding():
  small = architecture.Architecture.from_dict(load_model(helpers.TINY_PYRAMID).weights.config
                                              .architecture)
  images = np.stack([helpers.photo(64, 64), patterns()["noise"]])
  model = trainable.PyramidModel([1e4], small, parameters.fit_bases(small.levels, images))
  np.testing.assert_allclose(model.reconstruct(images), images, atol=.5)


def test_the_passes_are_those_of_the_format():
  numbers = np.full([4, 5], -1)
  for each in context.in_order(numpy_backend, 4, 5, 2):
    assert each.where.tolist() == sorted(each.where)
    numbers.flat[each.where] = each.number
  assert numbers.tolist() == [[0, 4, 2, 4, 0], [4, 3, 4, 3, 4], [2, 4, 1, 4, 2], [4, 3, 4, 3, 4]]


@pytest.mark.parametrize("rows, columns", [(3, 3), (4, 6), (9, 7), (8, 5)])
def test_the_coder_predicts_what_training_does(tiny_pyramid, rows, columns):
  """One takes a pass at a time, and the other all at once."""
  decoder = tiny_pyramid.decoder
  model = decoder.architecture.context.groups[0]
  ops = arithmetic.Integers(decoder.arrays, lambda name: decoder.between_levels(name, 700))
  symbols = np.random.default_rng(0).integers(-9, 10, (1, rows, columns, 8), np.int32)
  summary = model.summarize(ops, symbols)
  at_once = model.predict(ops, None, symbols, summary)
  symbols, summary, *at_once = (np.reshape(x, [rows * columns, -1])
                                for x in (symbols, summary, *at_once))
  for each in context.in_order(tf_backend, rows, columns, 2):
    for own, whole in zip(model.predict(ops, None, symbols, summary, each), at_once, strict=True):
      np.testing.assert_array_equal(own, each.pick(whole))


@hypothesis.settings(max_examples=8)
@hypothesis.given(st.integers(1, 140), st.integers(1, 140), st.sampled_from([1, 30, 10 ** 6]))
@hypothesis.example(1, 1, 1)
@hypothesis.example(49, 81, 10 ** 6)
def test_any_symbols_come_back(tiny_pyramid, height, width, spread):
  """If a pass saw a later one, the decoder would lose its place."""
  rate_index = tf.constant(700)
  shape = 1, max(-(-height // 16), 3), max(-(-width // 16), 3), 768
  y = np.float32(np.random.default_rng(0).integers(-spread, spread + 1, shape))
  file = tiny_pyramid.receiver.open(tiny_pyramid.write([y], (height, width), rate_index, b""))
  for decoder in (tiny_pyramid.receiver, helpers.numpy_decoder(tiny_pyramid),
                  tiny_pyramid.decoder):
    np.testing.assert_array_equal(decoder.decode_latents(file.strings, file.size, 700),
                                  np.clip(y, -2 ** 14, 2 ** 14))


def test_the_file_does_not_depend_on_the_tiling(tiny_pyramid, monkeypatch):
  image = helpers.photo(200, 275)
  whole = compress(tiny_pyramid, image, method="none")
  pixels = decompress(tiny_pyramid, whole)
  monkeypatch.setattr(tiles, "SIDE", 192)
  monkeypatch.setattr(context, "_PIECE", 17)
  assert compress(tiny_pyramid, image, method="none") == whole
  assert helpers.distance(helpers.numpy_decoder(tiny_pyramid).read(whole)[0], pixels) <= 1


@pytest.mark.parametrize("method", options.METHODS[:-1])
def test_each_method_lowers_the_true_cost(tiny_pyramid, method):
  plain, searched = helpers.costs_before_and_after(tiny_pyramid, helpers.photo(96, 96), method, 100)
  assert searched < (.9999 if method in ("ste", "map") else .995) * plain


@pytest.mark.parametrize("quality", [1, 5, 9])
def test_every_bundled_block_is_alive(bundled, monkeypatch, quality):
  """A hidden value that is always zero, or always saturated, passes nothing on."""
  shares, gated = [], transforms.gated

  def watched(ops, gate, hidden):
    shares.append(np.mean(np.std(tf.nn.softsign(hidden), (0, 1, 2)) > .02))
    return gated(ops, gate, hidden)

  monkeypatch.setattr(transforms, "gated", watched)
  rate_index = bundled.rate_index(options.lambda_of(quality))
  y, = bundled.analyze(tf.constant(helpers.photo(256, 256)[None]), rate_index)
  bundled.synthesis()(tf.round(y), rate_index, None)
  assert len(shares) == 7 + bool(bundled.architecture.post_filter) and min(shares) > .5, shares


@pytest.mark.parametrize("lmbda", [.001, .01, .08])
def test_no_symbol_of_the_bundled_model_has_an_outsized_effect(bundled, lmbda):
  """The search takes a symbol's effect to be about one quantization step."""
  rate_index, changes = bundled.rate_index(lmbda), np.eye(320, dtype=np.float32)
  y = np.concatenate([changes, -changes, 0 * changes[:1]])[:, None, None]
  pixels = bundled.synthesis()(y, rate_index, None).numpy().reshape(len(y), -1)
  lengths = np.linalg.norm(pixels[:-1] - pixels[-1], axis=1).reshape(2, -1)
  assert np.max(lengths / bundled.step_sizes(rate_index)[:320]) < 2


@pytest.mark.parametrize("name", patterns())
def test_a_hard_pattern_reaches_32_db_alone_and_in_a_photo(bundled, name):
  pattern, pasted = patterns()[name], helpers.photo(192, 192)
  pasted[53:117, 70:134] = pattern
  for image in (pattern, pasted):
    data = compress(bundled, image, quality=7)
    assert helpers.psnr(image, decompress(bundled, data)) >= 32
    assert len(data) <= len(helpers.encoded(Image.fromarray(image), "PNG", optimize=True)) + 100


@pytest.mark.parametrize("mode", ["1", "L", "LA", "P", "RGB", "RGBA"])
def test_a_lossless_file_is_exact_and_about_as_small_as_png(cli, mode):
  image = Image.fromarray(np.tile(patterns(32)["noise"][:3], (30, 4, 1))).convert(mode)
  if "A" in mode:
    image.putalpha(Image.linear_gradient("L").resize(image.size).point(lambda x: 1 + x // 128))
  image.save("in.png", optimize=True)
  cli("compress", "in.png", "--quality", 9, "--exact_hidden", "--steps", 0,
      model=helpers.TINY_PYRAMID).succeeded()
  cli("decompress", "in.png.tfci", model=helpers.TINY_PYRAMID).succeeded()
  decoded = Image.open("in.png.tfci.png")
  assert decoded.mode == {"1": "L", "P": "RGB"}.get(mode, mode)
  np.testing.assert_array_equal(decoded, image.convert(decoded.mode))
  assert os.path.getsize("in.png.tfci") <= os.path.getsize("in.png") + 100


def test_a_target_beyond_the_qualities_gets_a_lossless_file(tiny_pyramid):
  image = helpers.photo()
  for target in ({"target_psnr": 70}, {"target_bpp": 24}):
    np.testing.assert_array_equal(
        decompress(tiny_pyramid, compress(tiny_pyramid, image, steps=0, **target)), image)
  with pytest.raises(Error, match="can reach about"):
    compress(tiny_pyramid, image, steps=0, target_bpp=.001)


def test_a_photo_is_spared_the_lossless_attempt():
  picture = pictures.Picture(helpers.photo(256, 256))
  size = len(lossless.encode(picture))
  assert lossless.may_fit(picture, size)
  assert not lossless.may_fit(picture, size / 3)


@pytest.mark.parametrize("name", ["pyramid", "lossless", "screen"])
def test_every_cut_and_every_changed_byte_is_noticed(tiny_pyramid, tiny, name):
  data = (helpers.GOLDEN / f"{name}.tfci").read_bytes()
  for place in range(len(data)):
    changed = data[:place] + bytes([data[place] ^ 1 << place % 8]) + data[place + 1:]
    for bad in (data[:place], changed):
      with pytest.raises(Error):
        decompress(tiny_pyramid, bad)
  with pytest.raises(Error, match="needs model"):
    decompress(tiny, data)


def test_a_lossless_file_cannot_hold_another_size_or_a_damaged_png(tiny_pyramid):
  png = helpers.encoded(Image.new("L", (9, 9)), "PNG")
  for held, size in ((png, (9, 8)), (png[:45], (9, 9)), (png[:-12], (9, 9)),
                     (png[:-13] + bytes([png[-13] ^ 1]) + png[-12:], (9, 9))):
    with pytest.raises(Error, match="bad lossless data"):
      decompress(tiny_pyramid,
                 bytes(tiny_pyramid.wrap(container.Kind.LOSSLESS, [held], size, 0, b"")))


def test_only_a_pyramid_needs_the_second_format(tiny, tiny_pyramid):
  for model, version in ((tiny, 1), (tiny_pyramid, 2)):
    assert container.peek(compress(model, helpers.photo(), steps=0)).version == version
    config = np.load(io.BytesIO(model.weights.to_bytes()))["config"].tobytes()
    assert (f'"version": {version}'.encode() in config, b"architecture" in config) == (
        True, version == 2)


def test_a_warm_start_is_a_copy(tiny_pyramid):
  copy = starting.build(settings.Settings("m"), tiny_pyramid, None, grow=False).freeze()
  for name, array in tiny_pyramid.weights.arrays.items():
    np.testing.assert_allclose(copy.arrays[name], array, rtol=1e-3, err_msg=name,
                               atol=1e-5 if array.dtype.kind == "f" else 2)


def test_training_refines_each_patch_for_its_own_rate_level(tiny_pyramid):
  model, image, levels = tiny_pyramid, helpers.photo(64, 64), [1, 6]
  images = tf.constant(np.float32([image] * 2))
  ops = arithmetic.Floats(model.floats, lambda table: tf.gather(table, levels)[:, None, None])
  y = codec.analyze_images(model.architecture, ops, images)
  found = trainable.refined_symbols(model.architecture, model.lambdas, ops, images,
                                    tf.constant(levels), y,
                                    steps=10)

  def cost(symbols, lmbda):
    data = model.write([symbols[None]], (64, 64), model.rate_index(lmbda), b"")
    return 8 * len(data) / 64 ** 2 + lmbda * np.mean((decompress(model, data) - images[0]) ** 2)

  for level, after, before in zip(levels, found, y, strict=True):
    assert cost(after, model.lambdas[level]) < .98 * cost(before, model.lambdas[level])


@pytest.mark.parametrize("level", [0, 255])
def test_training_charges_a_search_nothing_for_overshooting(tiny_pyramid, monkeypatch, level):
  chosen = settings.Settings("m", warm_start=helpers.TINY_PYRAMID, refine_steps=1)
  model = starting.build(chosen, tiny_pyramid, None)

  def error(contrast):
    monkeypatch.setattr(trainable, "refined_symbols",
                        lambda *given: tf.round(contrast * given[-2]))
    tf.random.set_seed(0)
    return float(model(tf.fill([2, 48, 48, 3], float(level)), training=True)[2])

  assert error(1.3) == error(1.6) < .1 * error(.7)


@pytest.mark.parametrize("flags, cause", [
    (("--architecture", "pyramid", "--warm_start", helpers.TINY), "no pyramid"),
    (("--architecture", "hyperprior", "--warm_start", helpers.TINY_PYRAMID), "other layers"),
    (("--architecture", "pyramid", "--num_latents", 9), "paper's model"),
    (("--architecture", "pyramid", "--refine_steps", 5), "--warm_start"),
    (("--warm_start", helpers.TINY_PYRAMID, "--refine_steps", -1), "0 or more"),
    (("--warm_start", helpers.TINY, "--refine_steps", 5), "for a pyramid"),
    (("--architecture", "pyramid", "--bits_back"), "hyper-latents")])
def test_training_flags_that_do_not_suit_are_named(cli, flags, cause):
  cli("train", "--train_glob", "in.png", "--patchsize", 32, "--train_path", "log", *flags,
      model="m").failed_with(cause)


def test_validation_images_are_set_aside(tmp_path):
  for name, value in (("a", 10), ("b", 200)):
    Image.new("RGB", (40, 40), (value,) * 3).save(tmp_path / f"{name}.png")
  chosen = settings.Settings("m", train_glob=f"{tmp_path}/*", validation_glob=f"{tmp_path}/b*",
                             patchsize=32)
  assert np.unique(next(iter(patches.FilePatches(chosen).training(0)))).tolist() == [10]
  assert [image.shape for image in patches.held_out(chosen)] == [(40, 40, 3)]


def test_it_trains_on_two_devices_resumes_and_exports(cli, tmp_path, monkeypatch):
  job = ["-V", "train", "--warm_start", helpers.TINY_PYRAMID, "--optimizer", "adam", "--harden",
         "--train_glob", helpers.save_photos(tmp_path / "photos", 3), "--validation_glob", "in.png",
         "--patchsize", 48, "--batchsize", 2, "--steps_per_epoch", 5, "--train_path", "log",
         "--refine_steps", 2]

  def stop_after_a_backup(model, *data, callbacks, **others):
    """Spares tracing the step twice. The tests of training kill a real run."""
    next(each for each in callbacks if isinstance(each, callbacks_lib.Backup)).on_epoch_end(0)
    raise KeyboardInterrupt

  monkeypatch.setattr(trainable.PyramidModel, "fit", stop_after_a_backup)
  assert cli(*job, "--epochs", 1000, model="exported").status == 130
  result = helpers.run(
      [*shortcuts.COMMAND, "--model_path", "exported", *job, "--epochs", 6],
      LOGICAL_CPUS="2", SAVE_GRAPH="1", TF_CPP_MIN_LOG_LEVEL="3", TF_NUM_INTEROP_THREADS="2")
  assert "resuming" in result.stderr and "2 CPU" in result.stderr
  assert "Epoch 6/6" in result.stdout and "val_bpp" in result.stdout

  model, saved = loading.load("exported"), tf.saved_model.load("exported")
  assert model.weights.fingerprint != load_model(helpers.TINY_PYRAMID).weights.fingerprint
  image, rate_index = helpers.photo(), model.rate_index(.01)
  trunk = model.write([model.analyze(image[None], rate_index)[0][..., :48]], (64, 80), rate_index,
                      b"")
  turned = compress(model, helpers.tinted(), steps=1)
  assert len(container.unseal(turned)[1][0]) > 1
  for data in (trunk, compress(model, patterns()["checker"]), turned,
               packing.pack(saved.compress(image), b"")):
    tensors, _ = packing.unpack(data, [spec.dtype for spec in packing.SIGNATURE])
    assert helpers.distance(saved.decompress(*tensors).numpy(), decompress(model, data)) <= 1
