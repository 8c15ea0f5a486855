import helpers
import numpy as np
import pytest
import tensorflow as tf
from PIL import Image

from tfc_inference import Error, compress, decompress, load_model, settings
from tfc_inference.families.hyperprior import starting
from tfc_inference.system import startup
from tfc_inference.tf_runtime.libraries import keras, tfc


def their_decoder(model, data):
  dtypes = [spec.dtype for spec in model.decompress.input_signature]
  return model.decompress(*tfc.PackedTensors(data).unpack(dtypes)).numpy()


def their_encoder(model, image):
  packed = tfc.PackedTensors()
  packed.pack(model.compress(image))
  return packed.string


@helpers.needs_tfc
@pytest.mark.parametrize("family, policy", [
    ("Bmshj2018", "float32"), ("Bmshj2018", "mixed_float16"), ("Bls2017", "float32"),
    ("Ms2020", "float32")])
def test_the_contract_with_tfcs_scripts(family, policy, tmp_path, tiny):
  import tfc_models
  keras.utils.set_random_seed(1)
  keras.mixed_precision.set_global_policy(policy)
  try:
    theirs = getattr(tfc_models, family)(lmbda=1e-4)
    theirs.write(tmp_path)
  finally:
    keras.mixed_precision.set_global_policy("float32")
  if (family, policy) == ("Bmshj2018", "float32"):
    theirs = keras.models.load_model(tmp_path)
  ours, image = load_model(tmp_path), helpers.photo(128, 192)
  assert ours.lambdas == (1e-4,)
  with pytest.raises(Error, match="use soft"):
    compress(ours, image, method="mean_field")

  original = their_encoder(theirs, image)
  np.testing.assert_array_equal(decompress(ours, original), their_decoder(theirs, original))
  plain, refined = (compress(ours, image, steps=steps) for steps in (0, 60))
  costs = [helpers.cost(image, data, their_decoder(theirs, data), 1e-4)
           for data in (original, plain, refined)]
  assert costs[1] == pytest.approx(costs[0], rel=.005)
  assert costs[2] < .995 * costs[0]

  with_alpha = np.dstack([image, image[..., 0]])[:70, :33]
  data = compress(ours, with_alpha, steps=2)
  np.testing.assert_array_equal(decompress(ours, data),
                                np.dstack([their_decoder(theirs, data), with_alpha[..., 3]]))

  tensors = [tensor + "\xff" * 9 if tensor.dtype == tf.string else tensor
             for tensor in theirs.compress(image)]
  damaged = tfc.PackedTensors()
  damaged.pack(tensors)
  for model, data, cause in ((ours, damaged.string, "damaged"), (ours, original[:50], "damaged"),
                             (tiny, original, "TFC's own"),
                             (ours, compress(tiny, image, steps=0), "needs model")):
    with pytest.raises(Error, match=cause):
      decompress(model, data)

  if family == "Bls2017":
    with pytest.raises(Error, match="cannot be a warm start"):
      starting.build(settings.Settings("m"), ours)
  elif (family, policy) == ("Bmshj2018", "float32"):
    student = starting.build(settings.Settings("m"), ours)
    assert helpers.distance(np.clip(student.reconstruct(image[None])[0], 0, 255).round(),
                            their_decoder(theirs, original)) <= 1


@helpers.needs_tfc
def test_only_coding_is_warned_of_kernels(cli, bls2017_path, monkeypatch):
  monkeypatch.setattr(startup, "changed_kernels", lambda: True)
  cli("train", "--warm_start", bls2017_path, "--train_glob", "in.png", "--patchsize", 32,
      "--train_path", "log", model="m").failed_with("cannot be a warm start")
  Image.open("in.png").convert("L").save("mask.png")
  outcome = cli("compress", "in.png", "--steps", 3, "--metric", "ms-ssim", "--importance",
                "mask.png", model=bls2017_path)
  assert "oneDNN" in outcome.succeeded().err[0]


def test_another_saved_model_is_described(tmp_path):
  keras.Sequential([keras.layers.Dense(1, input_shape=[1])]).save(tmp_path)
  with pytest.raises(Error, match=r"found a SavedModel of Keras class Sequential; supported"):
    load_model(tmp_path)
  (tmp_path / "saved_model.pb").write_text("no")
  with pytest.raises(Error, match="does not load"):
    load_model(tmp_path)
