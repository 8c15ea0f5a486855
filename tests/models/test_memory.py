"""What a batch job budgets for a model."""

import os
import sys

import helpers
import pytest

from tfc_inference.models import folders
from tfc_inference.models.tfc_graphs import published

MB = 10 ** 6


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
  monkeypatch.chdir(tmp_path)
  monkeypatch.setenv(published.CACHE_VARIABLE, "cache")
  monkeypatch.setenv(published.URL_VARIABLE, "")


def write(path, megabytes):
  os.makedirs(os.path.dirname(path) or ".", exist_ok=True)
  with open(path, "wb") as file:
    file.truncate(megabytes * MB)


def test_bundled_and_small_and_missing_models_add_nothing():
  for path in (folders.DEFAULT, *folders.bundled_names(), helpers.TINY, "nothing", "."):
    assert folders.memory_for(path, 10 ** 7) == 0


def test_a_wide_model_of_ours_counts_its_archive_alone():
  write(f"model/{folders.WEIGHTS_FILE}", 40)
  write(f"model/{folders.GRAPH_FILE}", 100)
  write("model.npz", 40)
  assert 1000 * MB < folders.memory_for("model") == folders.memory_for("model.npz") < 1200 * MB


def test_a_model_of_tfcs_counts_in_any_form():
  write("a.metagraph", 102)
  write("cache/ms2020-cached.metagraph", 102)
  write(f"saved/{folders.GRAPH_FILE}", 2)
  write("saved/variables/variables.data-00000-of-00001", 100)
  write("saved/logs/events", 50)
  only, = set(map(folders.memory_for, ["a.metagraph", "ms2020-cached", "saved",
                                       "mbt2018-mean-mse-3"]))
  # Such a model peaked at 1,900 MB, and at 4,260 on the larger image. A bundled one takes 1,000.
  assert 900 * MB < only < 1100 * MB
  assert 3300 * MB < folders.memory_for("a.metagraph", 1536 * 1024) < 4000 * MB


def test_published_names_and_remote_paths_need_no_tensorflow_and_no_download():
  paths = ["bmshj2018-hyperprior-mse-1", "gs://bucket/model", "ms2020-cc10-mse-1",
           "ms2020-cc10-mse-10", "hific-lo"]
  printed = helpers.run([sys.executable, "-c", (
      "import sys\n"
      "sys.modules['tensorflow'] = sys.modules['socket'] = None\n"
      "from tfc_inference.models import folders\n"
      f"print(*map(folders.memory_for, {paths}))")]).stdout
  budgets = list(map(int, printed.split()))
  assert budgets == sorted(set(budgets)) and len(budgets) == len(paths) and budgets[0] > 0
  assert not os.listdir()
