
import helpers
import numpy as np
import pytest
import tensorflow as tf
from PIL import Image

from tfc_inference import Error, compress, decompress, errors, load_model, options, settings
from tfc_inference.encoder import encode
from tfc_inference.images import pictures
from tfc_inference.models import loading
from tfc_inference.models.tfc_graphs import coders, graph, replay, sizes
from tfc_inference.models.tfc_graphs import model as model_lib
from tfc_inference.search import rounding, windows
from tfc_inference.system import startup
from tfc_inference.tf_runtime import devices, keras, tfc
from tfc_inference.training import run


@pytest.fixture(autouse=True)
def one_case_as_users_have_it(request):
  if "Bls2017" in request.node.name:
    request.getfixturevalue("optimized_graphs")


def their_decoder(model, data):
  dtypes = [tensor.dtype for tensor in model.compress(tf.zeros([64, 64, 3], tf.uint8))]
  return model.decompress(*tfc.PackedTensors(data).unpack(dtypes)).numpy()


def their_encoder(model, image):
  packed = tfc.PackedTensors()
  packed.pack(model.compress(image))
  return packed.string


@helpers.needs_tfc
@pytest.mark.parametrize("script, policy", [
    ("Bmshj2018", "float32"), ("Bmshj2018", "mixed_float16"), ("Bls2017", "float32"),
    ("Ms2020", "float32")])
def test_the_contract_with_tfcs_scripts(script, policy, tmp_path, tiny):
  import tfc_models
  keras.utils.set_random_seed(1)
  keras.mixed_precision.set_global_policy(policy)
  try:
    theirs = getattr(tfc_models, script)(lmbda=1e-4)
    # Saving is slow, so the others stay live.
    if is_saved := (script, policy) == ("Bmshj2018", "float32"):
      theirs.write(tmp_path)
  finally:
    keras.mixed_precision.set_global_policy("float32")
  ours, image = load_model(tmp_path if is_saved else theirs), helpers.photo(128, 192)
  assert ours.lambdas == (1e-4,)
  with pytest.raises(Error, match="use soft"):
    compress(ours, image, method="mean_field")

  original = their_encoder(theirs, image)
  np.testing.assert_array_equal(decompress(ours, original), their_decoder(theirs, original))
  plain, refined = (compress(ours, image, steps=steps) for steps in (0, 60))
  costs = [helpers.cost(image, data, their_decoder(theirs, data), 1e-4)
           for data in (original, plain, refined)]
  assert (costs[1], len(plain)) == (costs[0], len(original))
  assert costs[2] < .995 * costs[0]
  if script == "Ms2020":
    assert ours.reading.summary() == "refines all 3 latents"
    dtypes = [tf.int32] * 3 + [tf.string] * 3
    old, new = (ours.reading.decoder.symbols(tfc.PackedTensors(data).unpack(dtypes))[1:]
                for data in (original, refined))
    assert list(map(np.array_equal, old, new)) == [False, False]

  with_alpha = np.dstack([image, image[..., 0]])[:70, :33]
  data = compress(ours, with_alpha, steps=2)
  np.testing.assert_array_equal(decompress(ours, data),
                                np.dstack([their_decoder(theirs, data), with_alpha[..., 3]]))

  tensors = [tensor + "\xff" * 9 if tensor.dtype == tf.string else tensor
             for tensor in theirs.compress(image)]
  damaged = tfc.PackedTensors()
  damaged.pack(tensors)
  huge = tfc.PackedTensors()
  huge.pack([tensor * 4000 if list(tensor.numpy()) == [8, 12] else tensor
             for tensor in theirs.compress(image)])
  for model, data, cause in ((ours, damaged.string, "damaged"), (ours, original[:50], "damaged"),
                             (ours, huge.string, "damaged"),
                             (tiny, original, "TFC's own"),
                             (ours, compress(tiny, image, steps=0), "needs model")):
    with pytest.raises(Error, match=cause):
      decompress(model, data)

  if is_saved:
    chosen = settings.Settings("m", warm_start=str(tmp_path))
    starting, source = run._starting_point(chosen, True)
    assert len(source.transforms()) == 4
    student = starting.build(chosen, source)
    assert student.lambdas == (1e-4,)
    assert helpers.distance(np.clip(student.reconstruct(image[None])[0], 0, 255).round(),
                            their_decoder(theirs, original)) <= 1


@helpers.needs_tfc
@pytest.mark.parametrize("name, summary", [
    ("Blocks", "refines all 2 latents"), ("TwoIndexes", "refines all 2 latents"),
    ("IntegerNetwork", "refines 1 of 2 latents, and holds the rest for want of a gradient at Cast"),
    ("Brightness", "refines all 2 latents, without tiles"),
    ("Dithered", "refines all 2 latents, without tiles"),
    ("Centred", "refines all 2 latents, without tiles")])
def test_an_edited_model_gains_in_files_that_it_reads(name, summary):
  import tfc_models
  theirs = getattr(tfc_models, name)()
  ours, images = load_model(theirs), [helpers.photo(75, 270, seed) for seed in range(2)]
  assert ours.reading.summary() == summary
  # A batch, tiles and XLA, as a GPU would have them.
  coding = encode.Encoder(ours, options.Options(lmbda=1e-4, steps=30),
                          devices.DeviceConfig(xla=True, tile_side=128))
  assert (len(windows.cover(ours, 75, 270, 128)) == 1) == ("without tiles" in summary)
  trials = coding.encode([pictures.Picture(image) for image in images])
  for image, trial in zip(images, trials, strict=True):
    before, after = (helpers.cost(image, data, their_decoder(theirs, data), 1e-4)
                     for data in (their_encoder(theirs, image), trial.data))
    assert after < .98 * before

  rate_index = ours.rate_index(1e-4)
  latents = ours.analyze(tf.constant(images[0][None]), rate_index)
  assert np.abs(latents[0] - np.round(latents[0])).mean() > .1
  written = tfc.PackedTensors(ours.write(latents, (75, 270), rate_index, b""))
  strings = written.unpack([tf.int32, tf.string])[1].numpy().tolist()
  assert strings == theirs.compress(images[0])[1].numpy().tolist()
  _, bits = ours.bottleneck(latents, rounding.exact(), rate_index)
  np.testing.assert_allclose([np.sum(each) / 8 for each in bits[:2]], list(map(len, strings)),
                             atol=2)


@helpers.needs_tfc
@pytest.mark.parametrize("name, cause", [("RoundsInside", "no gradient at Round"),
                                         ("RunLengths", "read by RunLengthGammaDecode")])
def test_what_cannot_be_refined_is_still_coded(name, cause):
  import tfc_models
  theirs, image = getattr(tfc_models, name)(), helpers.photo()
  ours = load_model(theirs)
  with pytest.raises(Error, match=f"cannot be refined, since .*{cause}.*; use --method none$"):
    compress(ours, image)
  data = compress(ours, image, method="none")
  np.testing.assert_array_equal(their_decoder(theirs, data),
                                their_decoder(theirs, their_encoder(theirs, image)))


@helpers.needs_tfc
def test_a_missing_lambda_is_estimated_and_that_is_said(monkeypatch):
  import tfc_models
  said = []
  monkeypatch.setattr(errors.log, "warning", lambda text, *values: said.append(text % values))
  ours = load_model(tfc_models.Blocks())
  said.clear()
  compress(ours, helpers.photo(), method="none")
  assert not said
  # With an orthonormal transform and a step of 100, theory gives 18 / (100 ** 2 ln 2).
  assert ours.lambdas[0] == pytest.approx(.0026, rel=.25)
  assert len(said) == 1 and f"estimated from the model's slope as {ours.lambdas[0]}" in said[0]


def test_the_slope_tells_the_lambda_of_a_trained_model():
  model = loading.load("photo-1")
  for lmbda in (.0025, .04):
    estimate = model_lib.estimate_lambda(model, sizes.probe_image(128, 128),
                                         model.rate_index(lmbda))
    assert estimate == pytest.approx(lmbda, rel=.25)


@helpers.needs_tfc
def test_rates_are_the_range_coders_even_past_the_tables():
  import tfc_models
  model = tfc_models.Blocks().indexed
  rates = coders.Tables(coders.rows_of(model.cdf.numpy()), model.cdf_offset.numpy(), None)
  symbols = tf.cast(tf.reshape(tf.range(-30, 30), [1, 6, 10, 1]), tf.float32)
  for table in (0, 4, 7):
    string, = model.compress(symbols, tf.fill(symbols.shape, float(table))).numpy()
    assert np.sum(rates.bits(symbols, tf.constant(table))) / 8 == pytest.approx(len(string), abs=2)


@helpers.needs_tfc
@pytest.mark.parametrize("filters, size, up, down", [
    (3, 5, 2, 1), (3, 9, 4, 1), (3, 4, 2, 1), (3, 3, 3, 1), (6, 5, 2, 1), (6, 3, 1, 1),
    (6, 5, 1, 2)])
def test_the_fast_convolutions_are_tfcs(filters, size, up, down):
  layer = tfc.SignalConv2D(filters, size, corr=up == 1, strides_up=up, strides_down=down,
                           padding="same_zeros", kernel_parameter="variable")
  x = tf.random.stateless_normal([1, 4, 5, 2], [0, 0])
  expected = layer(x)
  read = graph.Graph.of_function(tf.function(layer).get_concrete_function(x))
  node, = filter(replay.is_slow_convolution, read.nodes.values())
  inputs = read.function(read.inputs, node.inputs)(x)
  np.testing.assert_allclose(replay.convolve(node, inputs), expected, atol=1e-5)
  assert replay.has_mirror_image(node, inputs[1]) == ((size, up) == (5, 2))
  if (size, up) == (5, 2):
    y, is_mirrored = replay.convolve_mirrored(node, *inputs[:2], x[:, ::-1, ::-1])
    np.testing.assert_allclose(y[:, ::-1, ::-1] if is_mirrored else y, expected, atol=1e-5)


def test_an_object_that_is_no_codec_gets_one_line():
  class Untrained:
    def compress(self, image):
      return self.entropy_model.compress(image)

    decompress = compress

  with pytest.raises(Error, match="the model is a int; supported"):
    load_model(3)
  with pytest.raises(Error, match=r"^Untrained: .* no attribute 'entropy_model'\); give a trained"):
    load_model(Untrained())


@helpers.needs_tfc
def test_only_coding_is_warned_of_kernels(cli, bls2017_path, monkeypatch):
  monkeypatch.setattr(startup, "use_default_kernels", lambda: False)
  cli("train", "--warm_start", bls2017_path, "--train_glob", "in.png", "--patchsize", 32,
      "--train_path", "log", model="m").failed_with("cannot be a warm start")
  Image.open("in.png").convert("L").save("mask.png")
  assert "oneDNN" in cli("compress", "in.png", "--steps", 3, "--metric", "ms-ssim", "--importance",
                         "mask.png", model=bls2017_path).succeeded().err[0]


def test_another_saved_model_is_described(tmp_path):
  keras.Sequential([keras.layers.Dense(1, input_shape=[1])]).save(tmp_path)
  with pytest.raises(Error, match=r"found a SavedModel of Keras class Sequential; supported"):
    load_model(tmp_path)
  (tmp_path / "saved_model.pb").write_text("no")
  with pytest.raises(Error, match="does not load"):
    load_model(tmp_path)
