import os
import re
import runpy
import shutil
import sys
from concurrent import futures

import helpers
import pytest
from job_helpers import outputs, report

from tfc_inference import decompress, options
from tfc_inference.batch import planning, processes, run, workers
from tfc_inference.batch.report import Row
from tfc_inference.system import machine
from tfc_inference.tf_runtime import devices

FLAGS = "--input_glob", "photos/*.png", "--steps", "12"
# Each new process would trace the search again. One test is enough for that.
UNREFINED = *FLAGS[:-1], "0"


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
def expected(cli, tmp_path, plain_files):
  helpers.save_photos(tmp_path / "photos", 8)
  if not plain_files:
    cli("compress", *FLAGS, "--output_dir", "plain").succeeded()
    plain_files.update(outputs("plain"))
  assert len(plain_files) == 8
  return dict(plain_files)


def test_shards_make_up_the_job(cli, expected):
  for index in range(3):
    cli("compress", *FLAGS, "--output_dir", "out", "--num_shards", 3, "--shard_index", index)
  assert outputs("out") == expected
  shares = [report(f"out/report-{index}-of-3.csv") for index in range(3)]
  assert sorted(name for share in shares for name in share) == [f"photos/{n}.png" for n in range(8)]


def test_shards_are_about_equal():
  names = [f"{number}/img.png" for number in range(3000)]
  assert [sum(map(planning.Shard(3, index).has, names)) for index in range(3)] == pytest.approx(
      [1000] * 3, rel=.1)


def test_a_killed_job_is_finished_by_a_rerun(cli, expected):
  helpers.kill_when([*helpers.SGA, "--model_path", helpers.TINY, "compress", *FLAGS,
                     "--output_dir", "out"], lambda: outputs("out"))
  cli("compress", *FLAGS, "--output_dir", "out").succeeded()
  assert outputs("out") == expected
  assert {row["status"] for row in report("out/report.csv").values()} == {"skipped", "done"}


def test_processes_write_the_same_files_and_report_a_bad_one(cli, tmp_path, expected):
  (tmp_path / "photos/bad.png").write_text("no")
  result = helpers.run([*helpers.SGA, "--model_path", helpers.TINY, "compress", *FLAGS,
                        "--output_dir", "out", "--jobs", 2], status=1)
  assert outputs("out") == expected
  assert [line.split(":")[:2] for line in result.stderr.splitlines()] == [
      ["error", " photos/bad.png"], ["error", " 1 of 9 files failed; see out/report.csv"]]
  cli("compress", *FLAGS, "--output_dir", "out", "--jobs", 2, model="none").failed_with("nothing")


def test_a_job_takes_a_process_for_each_core(tmp_path, monkeypatch):
  todo = todo_of(helpers.save_photos(tmp_path, 8))
  monkeypatch.setattr(machine, "cores", lambda: 3)
  monkeypatch.setattr(machine, "memory", lambda: 2 ** 36)
  assert [run.process_count(todo[:count], None) for count in (1, 3, 8)] == [0, 0, 3]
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


def test_a_worker_process_sees_no_gpu(monkeypatch):
  monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0")
  with processes._new_pool(1) as pool:
    assert pool.submit(os.getenv, "CUDA_VISIBLE_DEVICES").result() == "-1"


def test_decoding_in_processes_imports_no_tensorflow(tmp_path):
  (tmp_path / "tensorflow.py").write_text("raise SystemExit('imported')")
  (tmp_path / "coded").mkdir()
  for name in "ab":
    shutil.copy(helpers.GOLDEN / "photo-1.tfci", tmp_path / f"coded/{name}.tfci")
  result = helpers.run([*helpers.SGA, "-V", "decompress", "coded", "--output_dir", "back", "--jobs",
                        2], tmp_path, PYTHONPATH=str(tmp_path))
  assert (result.stderr, sorted(outputs(tmp_path / "back", "*.png"))) == ("", ["a.png", "b.png"])


def test_windows_gets_no_more_processes_than_it_can_wait_for(monkeypatch):
  with monkeypatch.context() as patch:
    patch.setattr(sys, "platform", "win32")
    most = runpy.run_path(processes.__file__)["MOST"]
  monkeypatch.setattr(processes, "MOST", most)
  todo = todo_of(str(helpers.GOLDEN / "plain.tfci")) * 100
  assert run.process_count(todo, 64) == run.decoder_count(todo, None, 64) == 61


@pytest.mark.parametrize("plans, count, device", [
    ([devices.DeviceConfig()], 2, "cpu"), ([devices.for_gpu("/GPU:0", True)], 0, None)])
def test_a_driver_without_a_usable_gpu_leaves_the_job_its_processes(cli, tmp_path, monkeypatch,
                                                                    plans, count, device):
  started = []
  monkeypatch.setattr(devices, "may_use_gpu", lambda device: True)
  monkeypatch.setattr(devices, "choose", lambda *flags: plans)
  monkeypatch.setattr(run, "run", lambda todo, make_worker, count: started.append(
      (count, make_worker.args[1].device)) or [])
  helpers.save_photos(tmp_path / "photos", 2)
  cli("compress", "photos", "--output_dir", "out", "--jobs", 2).succeeded()
  assert started == [(count, device)]


class Pool(futures.Executor):
  """Stands in for the processes, and does each task at once."""

  def __init__(self):
    self._processes, self.submitted = {}, 0

  def submit(self, function, *arguments):
    self.submitted += 1
    (result := futures.Future()).set_result(function(*arguments))
    return result


@pytest.mark.parametrize("status, leak, lives", [
    ("done", 2 ** 20, range(7, 9)), ("skipped", 2 ** 20, [1]), ("done", 2 ** 16, [4])])
def test_processes_are_replaced_as_they_grow_and_get_each_task_once(monkeypatch, status, leak,
                                                                    lives):
  def convert(make_worker, group):
    return [Row(task, "", status) for task in group], [], leak * pools[-1].submitted

  pools = []
  monkeypatch.setattr(processes, "_new_pool", lambda count: pools.append(Pool()) or pools[-1])
  monkeypatch.setattr(processes, "_convert", convert)
  assert sorted(row.input for row, in processes.run(range(2000), None, 1)) == list(range(2000))
  assert len(pools) in lives
  assert sum(pool.submitted for pool in pools) == 2000 + len(pools)


@pytest.fixture
def unrefined(cli, tmp_path):
  helpers.save_photos(tmp_path / "photos", 8)
  cli("compress", *UNREFINED, "--output_dir", "unrefined").succeeded()
  return outputs("unrefined")


def test_a_long_job_goes_on_in_a_new_process(cli, monkeypatch, unrefined):
  pools, new_pool = [], processes._new_pool
  monkeypatch.setattr(processes, "_new_pool", lambda count: pools.append(count) or new_pool(count))
  monkeypatch.setattr(processes, "FILES_PER_LIFE", 3)
  monkeypatch.setattr(processes, "_MOST_GROWTH", -2 ** 40)
  cli("compress", *UNREFINED, "--output_dir", "out").succeeded()
  assert (outputs("out"), pools) == (unrefined, [1, 1])
  monkeypatch.setattr(processes, "FILES_PER_LIFE", 7)
  cli("decompress", "--input_glob", "out/*.tfci", "--output_dir", "back").succeeded()
  assert (len(report("back/report.csv")), len(pools)) == (8, 3)


def test_beam_writes_the_same_files(unrefined):
  helpers.run([*helpers.SGA, "--model_path", helpers.TINY, "beam", *UNREFINED, "--output_dir",
               "out", "--pipeline_options=--runner=FnApiRunner --direct_num_workers=2 "
               "--direct_running_mode=multi_processing"], PYTHONPATH=str(helpers.ROOT))
  assert outputs("out") == unrefined
  assert len(report("out/report.csv")) == 8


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


def test_every_device_gets_work_and_its_own_weights(expected):
  program = """
import sys, tensorflow as tf
from tfc_inference.tf_runtime import plan
from tfc_inference.cli import main
from tfc_inference.search import loop
cpu, = tf.config.list_physical_devices("CPU")
tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * 2)
plan.may_use_gpu = lambda device: True
plan.choose = lambda *flags: [plan.Plan(f"CPU:{n}", batch_pixels=2 * 64 * 80) for n in (0, 1)]
advance = loop.Run.advance
def watched(run, current):
  advance(run, current)
  traces = list(run._loop._compiled.values())
  used = [*run.latents, *(weight for trace in traces for weight in trace.captured_inputs)]
  sys.stdout.write("+".join({tensor.device[-5:] for tensor in used}) + "\\n")
loop.Run.advance = watched
main.main()"""
  result = helpers.run([sys.executable, "-c", program, "--model_path", helpers.TINY, "compress",
                        *FLAGS, "--output_dir", "out"], PYTHONPATH=str(helpers.ROOT))
  assert {"CPU:0", "CPU:1"} == set(re.findall(r"CPU:\S+", result.stdout))
  for name, data in outputs("out").items():
    assert len(data) == pytest.approx(len(expected.pop(name)), rel=.1)
  assert not expected
