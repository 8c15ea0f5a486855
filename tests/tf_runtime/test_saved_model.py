import sys

import helpers
import numpy as np
import pytest
import shortcuts
import tensorflow as tf

import tfc_inference
from tfc_inference.models import folders
from tfc_inference.tf_runtime import keras, packing


@helpers.needs_tfc
@pytest.mark.parametrize("path", [helpers.TINY, helpers.TINY_BITS_BACK])
def test_an_exported_model_needs_only_tfc(cli, tmp_path, path):
  cli("export", "exported", model=path).succeeded()
  model, image = tfc_inference.load_model("exported"), helpers.photo()
  data = tfc_inference.compress(model, np.dstack([image, image[..., 0]]), quality=2.3, steps=5)
  (tmp_path / "ours.tfci").write_bytes(data)
  assert helpers.run([sys.executable, "-c", helpers.PLAIN_USER]).stdout == "True\n"
  assert helpers.distance(helpers.pixels_of("theirs.png"),
                          tfc_inference.decompress(model, data)[..., :3]) <= 1
  ours = tfc_inference.compress(model, image, method="none")
  assert helpers.distance(tfc_inference.decompress(model, (tmp_path / "theirs.tfci").read_bytes()),
                          tfc_inference.decompress(model, ours)) <= 1


@pytest.mark.both_stacks
def test_an_exported_model_codes_by_itself(cli, tiny):
  cli("export", "exported").succeeded()
  saved, image = tf.saved_model.load("exported"), helpers.photo()
  fields, strings = saved.compress(image)
  ours = tfc_inference.decompress(tiny, packing.pack([fields, strings], b""))
  assert helpers.distance(saved.decompress(fields, strings).numpy(), ours) <= 1


def test_saving_keeps_the_earlier_model_and_its_files(cli, monkeypatch):
  shortcuts.save_no_graph(monkeypatch.setattr)
  cli("export", "m").succeeded()
  cli("compress", "in.png", "--steps", 0, model="m").succeeded()
  assert "kept as" in cli("export", "m/", model=helpers.TINY_BITS_BACK).succeeded().err[0]
  assert folders.fingerprint("m") == folders.fingerprint(helpers.TINY_BITS_BACK)
  cli("decompress", "in.png.tfci", model="m").succeeded()


@pytest.mark.parametrize("name", ["BMSHJ2018Model", "MeanScaleHyperpriorModel"])
def test_the_keras_workflow_of_the_original(name, tmp_path):
  keras.utils.set_random_seed(0)
  model = getattr(tfc_inference, name)(.01, 6, 16, .11, 32.)
  assert isinstance(model, tfc_inference.BMSHJ2018Model)
  assert model.hyper_synthesis_transform(tf.zeros([1, 1, 1, 6])).shape[-1] == (
      6 if name == "BMSHJ2018Model" else 12)
  image = helpers.photo(128, 128)
  model.compile(optimizer=keras.optimizers.Adam(3e-3))
  history = model.fit(tf.data.Dataset.from_tensors(image[None]).repeat(), epochs=2,
                      steps_per_epoch=50, verbose=0).history
  assert history["loss"][1] < history["loss"][0]
  _, bpp, _ = model(image[None], training=False)
  tensors = model.compress(image)
  decoded = model.decompress(*tensors).numpy()
  bits = 8 * sum(map(len, tensors[1].numpy()))
  assert bits == pytest.approx(float(bpp) * 128 ** 2, rel=.05, abs=24)
  assert helpers.mse(decoded, np.clip(model.reconstruct(image[None])[0], 0, 255)) < 2
  model.save(tmp_path / "m")
  loaded = tfc_inference.load_model(tmp_path / "m")
  data = tfc_inference.compress(loaded, image, method="none")
  assert helpers.distance(tfc_inference.decompress(loaded, data), decoded) <= 1


@pytest.mark.both_stacks
def test_an_optimizer_from_tf_keras_works_or_gets_the_remedy():
  model, optimizer = tfc_inference.BMSHJ2018Model(.01, 2, 4, .11, 32.), tf.keras.optimizers.Adam()
  if helpers.HAS_TFC:
    model.compile(optimizer=optimizer)
    assert model.optimizer is optimizer
  else:
    with pytest.raises(tfc_inference.Error, match=r"take it from tf_keras\.optimizers"):
      model.compile(optimizer=optimizer)
