import sys

import helpers
import numpy as np
import pytest
import tensorflow as tf

import tfc_inference
from tfc_inference.storage import folders

# All that TFC's script does with a model, where our package cannot be imported.
PLAIN_USER = """
import sys
sys.modules["tfc_inference"] = None
import tensorflow as tf, tensorflow_compression as tfc
model = tf.keras.models.load_model("exported")
dtypes = [spec.dtype for spec in model.decompress.input_signature]
tensors = tfc.PackedTensors(open("ours.tfci", "rb").read()).unpack(dtypes)
tf.io.write_file("theirs.png", tf.image.encode_png(model.decompress(*tensors)))
packed = tfc.PackedTensors()
packed.pack(model.compress(tf.image.decode_image(tf.io.read_file("in.png"), channels=3)))
open("theirs.tfci", "wb").write(packed.string)
try:
  model.decompress(tensors[0], tensors[1] + "x")
except tf.errors.InvalidArgumentError as error:
  print("damaged" in error.message)
"""


@pytest.mark.parametrize("path", [helpers.TINY, helpers.TINY_BITS_BACK])
def test_an_exported_model_needs_only_tfc(cli, tmp_path, path):
  cli("export", "exported", model=path).succeeded()
  model, image = tfc_inference.load_model("exported"), helpers.photo()
  data = tfc_inference.compress(model, np.dstack([image, image[..., 0]]), quality=2.3, steps=5)
  (tmp_path / "ours.tfci").write_bytes(data)
  assert helpers.run([sys.executable, "-c", PLAIN_USER]).stdout == "True\n"
  assert helpers.distance(helpers.pixels_of("theirs.png"),
                          tfc_inference.decompress(model, data)[..., :3]) <= 1
  ours = tfc_inference.compress(model, image, method="none")
  assert helpers.distance(tfc_inference.decompress(model, (tmp_path / "theirs.tfci").read_bytes()),
                          tfc_inference.decompress(model, ours)) <= 1


def test_saving_keeps_the_earlier_model_and_its_files(cli):
  cli("export", "m").succeeded()
  cli("compress", "in.png", "--steps", 0, model="m").succeeded()
  assert "kept as" in cli("export", "m/", model=helpers.TINY_BITS_BACK).succeeded().err[0]
  assert folders.fingerprint("m") == folders.fingerprint(helpers.TINY_BITS_BACK)
  cli("decompress", "in.png.tfci", model="m").succeeded()


@pytest.mark.parametrize("name", ["BMSHJ2018Model", "MeanScaleHyperpriorModel"])
def test_the_keras_workflow_of_the_original(name, tmp_path):
  tf.keras.utils.set_random_seed(0)
  model = getattr(tfc_inference, name)(.01, 6, 16, .11, 32.)
  assert isinstance(model, tfc_inference.BMSHJ2018Model)
  assert model.hyper_synthesis_transform(tf.zeros([1, 1, 1, 6])).shape[-1] == (
      6 if name == "BMSHJ2018Model" else 12)
  image = helpers.photo(128, 128)
  model.compile(optimizer=tf.keras.optimizers.Adam(3e-3))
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
