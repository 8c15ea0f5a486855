import json
import os
import socket
import subprocess
import sys
import time
import types

import helpers
import numpy as np
import pytest
import shortcuts
import tensorflow as tf

import tfc_inference
from tfc_inference import settings
from tfc_inference.models import folders
from tfc_inference.models.hyperprior import starting
from tfc_inference.tf_runtime import keras
from tfc_inference.training import patches, run, soap

FLAGS = ("train", "--train_glob", "photos/*", "--num_filters", 4, "--num_scales", 8,
         "--scale_max", 16, "--patchsize", 32, "--batchsize", 2, "--steps_per_epoch", 10,
         "--max_validation_steps", 1, "--train_path", "log", "--learning_rate", 5e-3)


@pytest.fixture(autouse=True)
def photos(cli, tmp_path):
  helpers.save_photos(tmp_path / "photos", 4)


@pytest.fixture(autouse=True)
def quickly(monkeypatch):
  """The tests of the SavedModel and of the pyramid export what they trained."""
  shortcuts.save_no_graph(monkeypatch.setattr)


def losses(lines):
  return [float(line.split()[9]) for line in lines if line.startswith("Epoch")]


def test_a_killed_run_resumes_to_the_same_weights(cli):
  job = *FLAGS, "--epochs", 8, "--variable_rate", "--augment"
  history = losses(cli("-V", *job, model="whole").succeeded().out)
  assert history[-1] < .9 * history[0]
  helpers.kill_when([*shortcuts.COMMAND, "--model_path", "resumed", *job],
                    lambda: os.path.exists("log/backup/checkpoint"))
  cli(*job, "--seed", 1, model="resumed").failed_with("other settings", "seed was 0")
  assert "resuming" in cli(*job, model="resumed").succeeded().err[0]
  assert folders.fingerprint("resumed") == folders.fingerprint("whole")
  assert not os.path.exists("log/backup")
  tags = {value.tag for path in tf.io.gfile.glob("log/*/events*")
          for event in tf.compat.v1.train.summary_iterator(path) for value in event.summary.value}
  assert {"epoch_loss", "epoch_bpp", "epoch_mse", "reconstruction"} <= tags


@pytest.mark.parametrize("extra", [
    ("--precision_policy", "mixed_float16"),
    ("--precision_policy", "mixed_bfloat16", "--check_numerics", "--optimizer", "adam")],
                         ids=lambda flags: flags[1])
def test_a_single_rate_model_trains_and_codes(cli, monkeypatch, extra):
  if "--check_numerics" not in extra:  # Its checks are far slower eagerly.
    shortcuts.train_eagerly(monkeypatch)
  first, last = losses(cli("-V", *FLAGS, "--epochs", 2, "--steps_per_epoch", 3, *extra,
                           model="m").succeeded().out)
  assert last < first
  cli("compress", "in.png", "--steps", 0, "--lambda", .02, model="m").succeeded()
  cli("compress", "in.png", "--quality", 2, model="m").failed_with("variable-rate")


def test_a_diverged_run_is_not_saved(cli, monkeypatch):
  shortcuts.train_eagerly(monkeypatch)
  cli(*FLAGS, "--epochs", 1, "--steps_per_epoch", 2, "--learning_rate", 100,
      model="m").failed_with("diverged")
  assert not os.path.exists("m")


def test_a_bits_back_model_trains_from_a_plain_one(cli, monkeypatch):
  shortcuts.train_eagerly(monkeypatch)
  monkeypatch.setattr(starting, "_REALIGNMENT_BATCHES", 40)
  cli("--bits_back", *FLAGS[:3], *FLAGS[5:], "--epochs", 1, "--warm_start", helpers.TINY,
      "--realign", "--steps_per_epoch", 3, model="m").succeeded()
  model, image = tfc_inference.load_model("m"), helpers.photo()
  data = tfc_inference.compress(model, image, method="bb_plain", side_info=b"hello")
  assert tfc_inference.read_side_info(model, data) == b"hello"
  assert helpers.mse(image, tfc_inference.decompress(model, data)) < .5 * image.var()


def test_a_non_finite_step_is_skipped():
  model = tfc_inference.MeanScaleHyperpriorModel(.01, 4, 8, .11, 16.)
  model.compile(optimizer=run._optimizer(settings.Settings("m"), "float32", starting))
  batch = np.float32(helpers.photo(32, 32)[None])
  model.train_step(batch)
  before = [variable.numpy() for variable in model.trainable_variables]
  assert np.isfinite(model.train_step(batch * np.nan)["loss"])
  assert all(map(np.array_equal, before, model.trainable_variables))
  model.train_step(batch)
  assert not all(map(np.array_equal, before, model.trainable_variables))


def test_soap_beats_adam_on_a_badly_conditioned_kernel():
  x = tf.random.stateless_normal([256, 8], [0, 0]) * np.geomspace(1, .03, 8)
  x @= tf.linalg.qr(tf.random.stateless_normal([8, 8], [0, 1]))[0]
  wanted = tf.random.stateless_normal([8, 4], [0, 2])
  errors = []
  for kind in (soap.Soap, keras.optimizers.Adam):
    kernel, optimizer = tf.Variable(tf.zeros([1, 1, 8, 4])), kind(soap.WarmUpAndDecay(.1, 200, 20))

    @tf.function
    def step(kernel=kernel, optimizer=optimizer):
      optimizer.minimize(lambda: tf.nn.l2_loss(x @ (tf.squeeze(kernel) - wanted)), [kernel])
    for _ in range(200):
      step()
    errors.append(tf.nn.l2_loss(x @ (kernel[0, 0] - wanted)))
  assert errors[0] < .5 * errors[1]


def test_soap_lets_only_kernels_decay():
  kernel, table = tf.Variable(tf.ones([1, 1, 3, 2])), tf.Variable(tf.ones([3, 2]))
  soap.Soap(.1, .5).apply_gradients([(0 * each, each) for each in (kernel, table)])
  np.testing.assert_allclose(kernel, .95)
  np.testing.assert_allclose(table, 1)


@pytest.mark.parametrize("budget", [0, 2 ** 30])
def test_unusable_images_are_skipped_and_counted(tmp_path, monkeypatch, caplog, budget):
  helpers.save_photos(tmp_path / "photos", 1, 20, 90)
  (tmp_path / "photos/text").write_text("no")
  os.truncate(tmp_path / "photos/1.png", 500)
  monkeypatch.setattr(patches.machine, "memory", lambda: budget)
  monkeypatch.setattr(patches.errors.log, "propagate", True)
  data = patches.FilePatches(settings.Settings("m", train_glob="photos/*", patchsize=32))
  batches = list(data.training(0).take(4))
  assert f"skipped {2 if budget else 1} unreadable and 1 smaller" in caplog.text
  assert "1.png" in caplog.text
  np.testing.assert_array_equal(next(iter(data.training(3))), batches[3])


def test_clic_comes_from_tensorflow_datasets(cli, monkeypatch):
  monkeypatch.setitem(sys.modules, "tensorflow_datasets", None)
  cli("train", model="m").failed_with("--train_glob", "'clic' extra")
  examples = tf.data.Dataset.from_tensors({"image": helpers.photo()}).repeat(2)
  fake = types.SimpleNamespace(load=lambda name, split: {"clic": [examples] * len(split)}[name])
  monkeypatch.setitem(sys.modules, "tensorflow_datasets", fake)
  data = patches.ClicPatches(settings.Settings("m", patchsize=32, batchsize=2))
  assert [batch.shape for batch in data.training(0).take(3)] == [(2, 32, 32, 3)] * 3
  assert len(list(data.validation())) == 1


def test_training_on_two_logical_devices_where_onednn_lacks_bfloat16():
  result = helpers.run(
      [*shortcuts.COMMAND, "-V", *FLAGS, "--epochs", 2, "--precision_policy", "bfloat16"],
      LOGICAL_CPUS="2", TF_CPP_MIN_LOG_LEVEL="3",
      TF_NUM_INTEROP_THREADS="2", TF_ENABLE_ONEDNN_OPTS="1", ONEDNN_MAX_CPU_ISA="AVX2")
  assert "no bfloat16" in result.stderr and "on 2 CPU in float32" in result.stderr
  assert folders.is_saved_model("bmshj2018")
  lines = result.stdout.splitlines()
  assert losses(lines)[1] < losses(lines)[0]
  assert folders.fingerprint("bmshj2018") is not None


def start_worker(ports, index=0, program=helpers.SGA, **pipes):
  cluster = {"worker": [f"127.0.0.1:{port}" for port in ports]}
  return subprocess.Popen(
      [*program, "-V", *map(str, FLAGS), "--epochs", "2", "--optimizer", "adam"], text=True,
      **pipes,
      env=helpers.environment(TF_NUM_INTEROP_THREADS="2", TF_CONFIG=json.dumps(
          {"cluster": cluster, "task": {"type": "worker", "index": index}})))


def test_training_as_two_workers():
  with socket.create_server(("127.0.0.1", 0)) as a, socket.create_server(("127.0.0.1", 0)) as b:
    ports = [one.getsockname()[1] for one in (a, b)]
  workers = [start_worker(ports, index, shortcuts.COMMAND, stdout=subprocess.PIPE)
             for index in range(2)]
  try:
    # The limit is only against a hang. A worker whose partner has failed would wait for ever.
    deadline = time.monotonic() + 900
    while None in (codes := [worker.poll() for worker in workers]) and not any(codes):
      assert time.monotonic() < deadline
      time.sleep(.1)
  finally:
    for worker in workers:
      worker.kill()
  assert codes == [0, 0]
  logs = [losses(worker.communicate()[0].splitlines()) for worker in workers]
  assert logs[0] == logs[1]
  assert logs[0][1] < logs[0][0]
  assert folders.fingerprint("bmshj2018") is not None
  assert not folders.earlier_versions("bmshj2018")


def test_a_worker_whose_port_is_taken_says_so():
  with socket.create_server(("127.0.0.1", 0)) as taken:
    worker = start_worker([taken.getsockname()[1]], stderr=subprocess.PIPE)
    lines = worker.communicate(timeout=300)[1].splitlines()
  assert worker.returncode == 1 and len(lines) == 1 and "its port is free" in lines[0], lines


def test_sigterm_ends_a_worker():
  with socket.create_server(("127.0.0.1", 0)) as free:
    port = free.getsockname()[1]
  worker = start_worker([port], stderr=subprocess.PIPE)
  assert worker.stderr.readline().startswith("running on")
  worker.terminate()
  assert "interrupted" in worker.communicate(timeout=300)[1]
  assert worker.returncode == 143


def test_a_nan_under_plain_adam_is_loud_and_never_saved():
  model = tfc_inference.MeanScaleHyperpriorModel(.01, 4, 8, .11, 16.)
  model.compile(optimizer=keras.optimizers.Adam(), run_eagerly=True)
  batches = np.float32([helpers.photo(32, 32)] * 3)
  batches[1, 0, 0] = np.nan
  with pytest.raises(tfc_inference.Error, match="not finite"):
    model.fit(batches, batch_size=1, epochs=3, shuffle=False, verbose=0)
  assert np.isnan(model.history.history["loss"]).tolist() == [True]
  with pytest.raises(tfc_inference.Error, match="not finite"):
    model.save("m")
  assert not os.path.exists("m")
