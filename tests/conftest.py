import contextlib
import dataclasses
import gc
import os
import signal

import helpers
import hypothesis
import pytest
import shortcuts
from PIL import Image

from tfc_inference import errors
from tfc_inference.cli import main
from tfc_inference.models import folders, loading, table
from tfc_inference.system import machine, startup

# The kernels that the command line uses, so that both write the same bytes.
os.environ.update(helpers.ONE_THREAD)
startup.own_process()
startup.prefer_onednn()
startup.import_tensorflow()
shortcuts.optimize_graphs(False)
# A shell starts a background job with Ctrl-C ignored, and some tests press it.
signal.signal(signal.SIGINT, signal.default_int_handler)

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=30,
    suppress_health_check=list(hypothesis.HealthCheck))
hypothesis.settings.load_profile("seeded")

# The quick files come last, so that no worker waits long for the other at the end.
SLOW_FILES = ["training", "search", "pyramid", "codec", "docs", "adapting", "saved_model",
              "foreign", "bits_back", "travel", "jobs", "goals", "metrics", "evaluation", "screens",
              "gpu_kernels", "rounding_rules", "startup", "standin", "plan", "cli"]


def pytest_collection_modifyitems(items):
  places = {f"test_{name}": place for place, name in enumerate(SLOW_FILES)}
  items.sort(key=lambda item: places.get(item.path.stem, len(places)))


def pytest_sessionfinish():
  gc.freeze()  # pytest's last collections would go through every traced graph, five times.


@pytest.fixture(scope="session", autouse=True)
def shared_cache(tmp_path_factory):
  """All workers and their subprocesses share saved graphs, and leave the user's cache alone."""
  own = tmp_path_factory.getbasetemp()
  shared = own.parent if "PYTEST_XDIST_WORKER" in os.environ else own
  with pytest.MonkeyPatch.context() as patch:
    for name in ("XDG_CACHE_HOME", "LOCALAPPDATA"):
      patch.setenv(name, str(shared / "cache"))
    yield


@pytest.fixture(scope="session", autouse=True)
def shared_models():
  """Equal weights give the same model: tracing its search takes longer than most tests."""
  build, built = table.from_weights, {}

  def shared(source):
    key = repr(source.config), *(hash(array.tobytes()) for array in source.arrays.values())
    if key not in built:
      built[key] = build(source)
    return built[key]

  with pytest.MonkeyPatch.context() as patch:
    patch.setattr(table, "from_weights", shared)
    yield build


@pytest.fixture
def optimized_graphs():
  """As users have them. Another process writes the same bytes only with these."""
  shortcuts.optimize_graphs(True)
  yield
  shortcuts.optimize_graphs(False)


@pytest.fixture
def unshared_models(shared_models, monkeypatch):
  monkeypatch.setattr(table, "from_weights", shared_models)


@pytest.fixture(autouse=True)
def refined_files_decode(request):
  """The encoder only warns of this, and a test of shapes would pass with the plain file."""
  seen = []

  def watch(record):
    seen.append(record.getMessage())
    return True

  errors.log.addFilter(watch)
  yield
  errors.log.removeFilter(watch)
  if not request.node.get_closest_marker("breaks_refined_files"):
    assert not [line for line in seen if "did not decode" in line]


@pytest.fixture(scope="session")
def tiny():
  return loading.load(helpers.TINY)


@pytest.fixture(scope="session")
def tiny_bits_back():
  return loading.load(helpers.TINY_BITS_BACK)


@pytest.fixture(scope="session")
def bundled():
  return loading.load(folders.bundled())


@pytest.fixture(scope="session")
def default():
  """As `bundled`, and with the screen modes."""
  return loading.load(folders.DEFAULT)


@pytest.fixture(scope="session")
def tiny_pyramid():
  return loading.load(helpers.TINY_PYRAMID)


@pytest.fixture(scope="session")
def tiny_grown():
  """As `tiny_pyramid`, with a filter and a stretch, so that its files may adapt the decoder."""
  return loading.load(helpers.TINY_GROWN)


@pytest.fixture(scope="session")
def paper():
  return loading.load("photo-1")


@pytest.fixture(scope="session")
def bls2017_path(tmp_path_factory):
  """A model of TFC's script, which is slow to save. All workers share it."""
  own = tmp_path_factory.getbasetemp()
  path = (own.parent if "PYTEST_XDIST_WORKER" in os.environ else own) / "bls2017"
  if not path.exists():
    import tfc_models
    tfc_models.Bls2017(lmbda=.01).write(own / "unfinished")
    with contextlib.suppress(OSError):  # Another worker was quicker.
      (own / "unfinished").rename(path)
  return path


@dataclasses.dataclass
class Outcome:
  status: int
  out: list[str]
  err: list[str]

  def succeeded(self):
    assert self.status == 0, self.err
    return self

  def failed_with(self, *texts):
    """Checks for a non-zero exit and one line that has all of `texts`."""
    assert self.status != 0
    assert len(self.err) == 1, self.err
    assert all(text in self.err[0] for text in texts), self.err


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
  """Runs the command line in this process, in a folder that holds in.png."""
  monkeypatch.chdir(tmp_path)
  monkeypatch.setattr(machine, "cores", lambda: 1)  # A batch stays in this process.
  Image.fromarray(helpers.photo()).save("in.png")

  def run(*arguments, model=helpers.TINY):
    capsys.readouterr()
    try:
      status = main.run(["sga.py", *(["--model_path", str(model)] if model else []),
                         *map(str, arguments)])
    except SystemExit as stop:
      status = stop.code
    return Outcome(status, *(text.splitlines() for text in capsys.readouterr()))

  return run
