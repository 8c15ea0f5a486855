import os
import re
import shutil
import sys

import helpers
import pytest
from job_helpers import outputs, report

from tfc_inference import decompress, options
from tfc_inference.batch import planning, run, workers
from tfc_inference.system import machine
from tfc_inference.tf_runtime import devices

FLAGS = "--input_glob", "photos/*.png", "--steps", "12"


def todo_of(pattern):
  return planning.of_pattern(pattern, "out", ".tfci").todo


def test_a_bad_file_fails_alone_and_a_rerun_skips(cli, tmp_path):
  for name in ("=1+1.png", "é, x.PNG"):
    shutil.copy("in.png", name)
  (tmp_path / "bad.png").write_text("no")
  job = "compress", "--input_glob", "*.*", "--output_dir", "out", "--steps", 0
  outcome = cli(*job)
  assert outcome.status == 1
  assert "bad.png" in outcome.err[0]
  assert set(outputs("out")) == {"=1+1.png.tfci", "é, x.PNG.tfci", "in.png.tfci"}
  rows = report("out/report.csv")
  assert {name: row["status"] for name, row in rows.items()} == {
      "'=1+1.png": "done", "bad.png": "failed", "in.png": "done", "é, x.PNG": "done"}
  assert int(rows["in.png"]["bytes"]) == os.path.getsize("out/in.png.tfci")
  os.remove("bad.png")
  cli(*job).succeeded()
  assert {row["status"] for row in report("out/report.csv").values()} == {"skipped"}
  cli("decompress", "--input_glob", "out/*", "--output_dir", "out").succeeded()
  assert helpers.pixels_of("out/in.png.tfci.png").shape == (64, 80, 3)


def test_equal_names_never_collide(cli, tmp_path):
  helpers.save_photos(tmp_path / "a", 2)
  helpers.save_photos(tmp_path / "b", 1, 20, 20)
  cli("compress", "--input_glob", "?/*.png", "--output_dir", "both", "--steps", 0).succeeded()
  assert set(outputs("both")) == {"a/0.png.tfci", "b/0.png.tfci", "1.png.tfci"}
  cli("compress", "--input_glob", "a/*", "--output_dir", "one", "--steps", 0).succeeded()
  before = outputs("one")
  for pattern, quality in (("b/*", []), ("a/*", ["--quality", 2])):
    outcome = cli("compress", "--input_glob", pattern, "--output_dir", "one", "--steps", 0,
                  *quality)
    assert outcome.status == 1
    assert "another input or with other settings" in outcome.err[0]
  assert outputs("one") == before


@pytest.fixture(scope="module")
def plain_files():
  return {}


@pytest.fixture
def expected(cli, tmp_path, plain_files, optimized_graphs):
  helpers.save_photos(tmp_path / "photos", 8)
  if not plain_files:
    cli("compress", *FLAGS, "--output_dir", "plain").succeeded()
    plain_files.update(outputs("plain"))
  assert len(plain_files) == 8
  return dict(plain_files)


def test_shards_make_up_the_job(cli, tmp_path):
  helpers.save_photos(tmp_path / "photos", 8)
  job = "compress", *FLAGS, "--steps", 0, "--output_dir"
  cli(*job, "whole").succeeded()
  for index in range(3):
    cli(*job, "out", "--num_shards", 3, "--shard_index", index)
  assert outputs("out") == outputs("whole")
  shares = [report(f"out/report-{index}-of-3.csv") for index in range(3)]
  assert sorted(name for share in shares for name in share) == [f"photos/{n}.png" for n in range(8)]


def test_shards_are_about_equal():
  names = [f"{number}/img.png" for number in range(3000)]
  assert [sum(map(planning.Shard(3, index).has, names)) for index in range(3)] == pytest.approx(
      [1000] * 3, rel=.1)


def test_a_process_writes_the_same_files_and_records(cli, monkeypatch, expected):
  with monkeypatch.context() as patch:
    patch.delenv("TF_ENABLE_ONEDNN_OPTS", raising=False)  # It must choose the kernels itself.
    patch.setattr(run, "_FILES_PER_LIFE", 7)
    patch.delattr(workers.Compressor, "_convert")  # Only a new process can do the work.
    assert cli("compress", *FLAGS, "--output_dir", "out").succeeded().err == []
  assert outputs("out") == expected
  cli("compress", *FLAGS, "--output_dir", "out").succeeded()
  assert {row["status"] for row in report("out/report.csv").values()} == {"skipped"}


def test_processes_without_a_model_give_one_line(cli, tmp_path):
  helpers.save_photos(tmp_path / "photos", 2)
  cli("compress", *FLAGS, "--output_dir", "out", "--jobs", 2, model="none").failed_with("nothing")


def test_a_job_takes_a_process_for_each_core(tmp_path, monkeypatch):
  todo = todo_of(helpers.save_photos(tmp_path, 8))
  monkeypatch.setattr(machine, "cores", lambda: 3)
  monkeypatch.setattr(machine, "memory", lambda: 2 ** 36)
  assert [run.process_count(todo[:count], None) for count in (1, 3, 8)] == [0, 0, 3]
  with open(large := tmp_path / "large.metagraph", "wb") as file:
    file.truncate(10 ** 8)
  monkeypatch.setattr(machine, "memory", lambda: 7 * 10 ** 9)
  assert [run.process_count(todo, None, *model) for model in ([], [str(large)])] == [3, 2]
  monkeypatch.setattr(machine, "memory", lambda: 2 ** 31)
  assert [run.process_count(todo, jobs) for jobs in (None, 5)] == [0, 5]


def test_decoding_takes_the_cores_with_less_memory(monkeypatch):
  todo = todo_of(str(helpers.GOLDEN / "plain.tfci")) * 12
  monkeypatch.setattr(machine, "cores", lambda: 3)
  monkeypatch.setattr(machine, "memory", lambda: 2 ** 30)
  monkeypatch.setattr(devices, "may_use_gpu", lambda device: True)
  assert [run.decoder_count(todo[:count], None, None) for count in (7, 8, 12)] == [0, 2, 3]
  assert [run.decoder_count(todo, device, 5) for device in ("auto", "gpu")] == [5, 0]
  monkeypatch.setattr(machine, "memory", lambda: 2 ** 28)
  assert run.decoder_count(todo, None, None) == 0


def test_windows_gets_no_more_processes_than_it_can_wait_for(monkeypatch):
  todo = todo_of(str(helpers.GOLDEN / "plain.tfci")) * 100
  monkeypatch.setattr(machine, "memory", lambda: 2 ** 36)
  with monkeypatch.context() as patch:
    patch.setattr(sys, "platform", "win32")
    counts = run.process_count(todo, 64), run.decoder_count(todo, None, 64)
  assert counts == (61, 61)


@pytest.mark.parametrize("configs, count, device", [
    ([devices.DeviceConfig()], 2, "cpu"), ([devices.for_gpu("/GPU:0", True)], 0, None)])
def test_bits_back_coding_takes_processes_only_without_a_usable_gpu(cli, tmp_path, monkeypatch,
                                                                    configs, count, device):
  started = []
  monkeypatch.setattr(devices, "may_use_gpu", lambda device: True)
  monkeypatch.setattr(devices, "choose", lambda *flags: configs)
  monkeypatch.setattr(run, "run", lambda todo, make_worker, count: started.append(
      (count, make_worker.args[1].device)) or [])
  helpers.save_photos(tmp_path / "photos", 2)
  cli("compress", "photos", "--output_dir", "out", "--jobs", 2,
      model=helpers.TINY_BITS_BACK).succeeded()
  assert started == [(count, device)]


def test_images_of_one_size_are_refined_together(tiny, expected, tmp_path):
  shutil.move("in.png", "photos")
  helpers.save_photos(tmp_path / "small", 1, 20, 20)
  work = run.groups(todo_of("*/*.png"), devices.DeviceConfig(batch_pixels=5 * 64 * 80))
  assert [len(group) for group in work] == [5, 4, 1]
  workers.Compressor(helpers.TINY, options.Options(steps=12)).run(work[1])
  for name in ("5.png", "6.png", "7.png"):
    image = helpers.pixels_of(f"photos/{name}")
    alone, together = (helpers.cost(image, data, decompress(tiny, data), .01)
                       for data in (expected[f"{name}.tfci"], outputs("out")[f"{name}.tfci"]))
    assert together == pytest.approx(alone, rel=.01)


@pytest.mark.parametrize("jobs", [1, 2])
def test_every_device_gets_work_and_its_own_weights(expected, jobs):
  """With two jobs, workers do all but the search, which only this process watches."""
  program = """
import sys, time, tensorflow as tf
from tfc_inference.models import base_codec
from tfc_inference.tf_runtime import devices
from tfc_inference.cli import main
from tfc_inference.search import loop
cpu, = tf.config.list_physical_devices("CPU")
tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * 2)
tf.config.optimizer.set_experimental_options({"disable_meta_optimizer": True})
devices.may_use_gpu = lambda device: True
devices.choose = lambda *flags: [
    devices.DeviceConfig(f"CPU:{n}", batch_pixels=2 * 64 * 80) for n in (0, 1)]
advance = loop.Run.advance
def watched(run, current):
  advance(run, current)
  traces = list(run._loop._compiled.values())
  used = [*run.latents, *(weight for trace in traces for weight in trace.captured_inputs)]
  sys.stdout.write("+".join({tensor.device[-5:] for tensor in used}) + "\\n")
  time.sleep(.2)  # So that the other device gets its turn.
loop.Run.advance = watched
base_codec.Codec.digest = lambda model: None  # As on a GPU, no graph is saved.
main.main()"""
  result = helpers.run([sys.executable, "-c", program, "--model_path", helpers.TINY, "compress",
                        *FLAGS, "--output_dir", "out", "--jobs", jobs],
                       PYTHONPATH=str(helpers.ROOT))
  assert {"CPU:0", "CPU:1"} == set(re.findall(r"CPU:\S+", result.stdout))
  for name, data in outputs("out").items():
    assert len(data) == pytest.approx(len(expected.pop(name)), rel=.1)
  assert not expected
