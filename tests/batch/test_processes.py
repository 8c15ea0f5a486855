"""How a job's processes start, are replaced and end. The jobs decompress, without TensorFlow."""

import contextlib
import os
import pathlib
import shutil
import signal
import subprocess
import time
from concurrent import futures

import helpers
import psutil
import pytest
from job_helpers import outputs, statuses

from tfc_inference.batch import report, run, workers

JOB = "decompress", "--input_glob", "coded/*.tfci", "--output_dir"
COMMAND = *helpers.SGA, "--model_path", helpers.TINY, *JOB, "out", "--jobs", "2"


@pytest.fixture
def expected(cli):
  """Makes coded/0.tfci to coded/7.tfci, and returns the images that they decode to."""
  os.mkdir("coded")
  for number in range(8):
    shutil.copy(helpers.GOLDEN / "plain.tfci", f"coded/{number}.tfci")
  cli(*JOB, "expected").succeeded()
  images = outputs("expected", "*.png")
  assert len(images) == 8
  return images


@pytest.fixture
def stuck(expected):
  """A job in two processes that has written seven images, and waits for its last input."""
  os.remove("coded/7.tfci")
  os.mkfifo("coded/7.tfci")
  with psutil.Popen(COMMAND, env=helpers.environment(OPENBLAS_NUM_THREADS="1"), text=True,
                    stderr=subprocess.PIPE, start_new_session=True) as job:
    try:
      # A worker starts its second thread when it is set up.
      while len(outputs("out", "*.png")) < 7 or any(
          worker.num_threads() == 1 for worker in workers_of(job)):
        assert job.poll() is None, job.stderr.read()
        time.sleep(.02)
      yield job
    finally:
      with contextlib.suppress(ProcessLookupError):
        os.killpg(job.pid, signal.SIGKILL)


def workers_of(job):
  return [child for child in job.children() if "--multiprocessing-fork" in child.cmdline()]


def last_words(job):
  """Its standard error, which closes only when its workers have ended too."""
  return job.communicate(timeout=60)[1].splitlines()


def test_a_killed_job_leaves_no_worker_and_is_finished_by_a_rerun(cli, expected, stuck):
  stuck.kill()
  last_words(stuck)
  os.remove("coded/7.tfci")
  shutil.copy("coded/0.tfci", "coded/7.tfci")
  cli(*JOB, "out").succeeded()
  assert outputs("out", "*.png") == expected
  assert list(statuses("out/report.csv").values()) == ["skipped"] * 7 + ["done"]


@pytest.mark.parametrize("send, number", [(os.killpg, signal.SIGINT), (os.kill, signal.SIGTERM)])
def test_a_signal_ends_all_processes_in_one_line(stuck, send, number):
  send(stuck.pid, number)
  assert last_words(stuck) == ["error: interrupted; run the same command again to go on"]
  assert (stuck.returncode, set(statuses("out/report.csv").values())) == (128 + number, {"done"})


class Deadly(workers.Decompressor):
  """Its process is killed at one file."""

  def run(self, group):
    if any(task.source == "coded/2.tfci" for task in group):
      os.kill(os.getpid(), signal.SIGKILL)
    return super().run(group)


def test_a_file_that_gets_its_worker_killed_fails_alone(cli, expected, monkeypatch):
  monkeypatch.setattr(workers, "Decompressor", Deadly)
  outcome = cli(*JOB, "out", "--jobs", 2)
  assert (outcome.status, len(outcome.err)) == (1, 2)
  assert "coded/2.tfci: its worker was killed" in outcome.err[0]
  assert [status == "failed" for status in statuses("out/report.csv").values()] == [
      number == 2 for number in range(8)]
  del expected["2.tfci.png"]
  assert outputs("out", "*.png") == expected


def test_processes_write_the_same_files_and_report_a_bad_one(expected):
  pathlib.Path("coded/bad.tfci").write_text("no")
  result = helpers.run(COMMAND, status=1)
  assert outputs("out", "*.png") == expected
  assert [line.split(":")[:2] for line in result.stderr.splitlines()] == [
      ["error", " coded/bad.tfci"], ["error", " 1 of 9 files failed; see out/report.csv"]]


def test_decoding_in_processes_imports_no_tensorflow(tmp_path):
  (tmp_path / "tensorflow.py").write_text("raise SystemExit('imported')")
  (tmp_path / "coded").mkdir()
  for name in "ab":
    shutil.copy(helpers.GOLDEN / "photo-1.tfci", tmp_path / f"coded/{name}.tfci")
  result = helpers.run([*helpers.SGA, "-V", "decompress", "coded", "--output_dir", "back", "--jobs",
                        2], tmp_path, PYTHONPATH=str(tmp_path))
  assert (result.stderr, sorted(outputs(tmp_path / "back", "*.png"))) == ("", ["a.png", "b.png"])


def test_a_worker_process_sees_no_gpu(monkeypatch):
  monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0")
  with run._pool(1) as pool:
    assert pool.submit(os.getenv, "CUDA_VISIBLE_DEVICES").result() == "-1"


def test_a_long_job_goes_on_in_a_new_process(cli, monkeypatch, expected):
  counts, pool = [], run._pool
  monkeypatch.setattr(run, "_pool", lambda count: counts.append(count) or pool(count))
  monkeypatch.setattr(run, "_FILES_PER_LIFE", 3)
  monkeypatch.setattr(run, "_MOST_GROWTH", -2 ** 40)
  cli(*JOB, "out").succeeded()
  assert (outputs("out", "*.png"), counts) == (expected, [1, 1])
  assert list(statuses("out/report.csv").values()) == ["done"] * 8


class Pool(futures.Executor):
  """Stands in for the processes, and does each task at once."""

  submitted = 0

  def submit(self, function, *arguments):
    self.submitted += 1
    (result := futures.Future()).set_result(function(*arguments))
    return result


@pytest.mark.parametrize("status, leak, lives", [
    ("done", 2 ** 20, range(7, 9)), ("skipped", 2 ** 20, [1]), ("done", 2 ** 16, [4])])
def test_processes_are_replaced_as_they_grow_and_get_each_task_once(monkeypatch, status, leak,
                                                                    lives):
  def work(make_worker, group):
    return [report.Row(task, "", status) for task in group], [], leak * pools[-1].submitted

  pools = []
  monkeypatch.setattr(run, "_pool", lambda count: pools.append(Pool()) or pools[-1])
  monkeypatch.setattr(run, "_work", work)
  assert sorted(row.input for row in run.run(range(2000), None, 1)) == list(range(2000))
  assert len(pools) in lives
  assert sum(pool.submitted for pool in pools) == 2000 + len(pools)
