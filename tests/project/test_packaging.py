import re
import runpy
import shutil
import subprocess
import sys
import types
import zipfile

import helpers
import pytest
import setuptools
from packaging import requirements

import tfc_inference


def relative(pattern):
  return {str(path.relative_to(helpers.ROOT)) for path in helpers.ROOT.glob(pattern)}


def test_build_lists_every_source():
  """BUILD is also valid Python, so running it with stub rules lists its targets."""
  targets = {"py_library": [], "py_binary": [], "py_test": []}
  rules = {kind: lambda found=found, **target: found.append(target)
           for kind, found in targets.items()}
  exec((helpers.ROOT / "BUILD").read_text(), rules | {
      "load": lambda *_: None, "package": lambda **_: None,
      "glob": lambda patterns, exclude=(): sorted(
          set().union(*map(relative, patterns)).difference(*map(relative, exclude)))})

  def listed(kind, field):
    return {path for target in targets[kind] for path in target.get(field, [])}

  assert listed("py_binary", "srcs") == relative("examples/*.py")
  assert {each["legacy_create_init"] for each in targets["py_binary"] + targets["py_test"]} == {
      False}
  assert listed("py_test", "args") == relative("tests/**/test_*.py")
  assert listed("py_library", "srcs") | listed("py_test", "srcs") == (
      relative("tfc_inference/**/*.py") | relative("tests/**/*.py"))
  assert listed("py_library", "data") >= (
      relative("tfc_inference/**/*.npz") | relative("tfc_inference/**/*.csv"))


def test_the_wheel_works_outside_the_checkout(cli, tmp_path):
  shutil.copytree(helpers.ROOT / "tfc_inference", "source/tfc_inference")
  for name in ("setup.py", "README.md"):
    shutil.copy(helpers.ROOT / name, "source")
  subprocess.run([sys.executable, "setup.py", "-q", "bdist_wheel"], cwd="source", check=True,
                 env=helpers.environment(CC="false"))  # As where there is no compiler.
  assert not list(tmp_path.glob("source/build/**/*.so"))
  zipfile.ZipFile(next(tmp_path.glob("source/dist/*.whl"))).extractall("site")
  entry_points = next(tmp_path.glob("site/*.dist-info/entry_points.txt")).read_text()
  module, function = re.search(r"tfc-inference = (.+):(.+)", entry_points).groups()
  program = f"import {module} as m; print(m.__file__); m.{function}()"
  result = helpers.run([sys.executable, "-c", program, "compress", "in.png", "--steps", 0],
                       PYTHONPATH="site")
  assert "site/tfc_inference" in result.stdout
  assert result.stderr.count("\n") == 2  # Its model, and its result.
  assert (tmp_path / "site/tfc_inference/evaluation/kodak.csv").exists()
  assert (tmp_path / "site/tfc_inference/viewer/static/tfci.wasm").exists()
  cli("decompress", "in.png.tfci", model=None).succeeded()


def test_the_version_is_that_of_the_distribution(cli):
  version = runpy.run_path(str(helpers.ROOT / "setup.py"))["SHARED"]["version"]
  assert version == tfc_inference.__version__
  assert cli("--version", model=None).succeeded().out == [f"tfc-inference {version}"]


def test_an_unsupported_python_gets_a_plain_message(monkeypatch):
  monkeypatch.setitem(sys.modules, "sys", types.SimpleNamespace(
      version_info=(3, 9, 0), version="3.9.0 (main)", exit=sys.exit))
  with pytest.raises(SystemExit, match=r"needs Python 3\.10 to 3\.14, and this is Python 3\.9"):
    runpy.run_path(str(helpers.ROOT / "setup.py"))


@pytest.mark.parametrize("python, system, machine, expected", [
    ("3.10", "linux", "x86_64", "tensorflow-compression constriction nvidia-cuda-nvrtc-cu11"),
    ("3.11", "darwin", "x86_64", "tensorflow-compression constriction"),
    ("3.12", "linux", "x86_64", "tf-keras constriction and-cuda"),
    ("3.11", "darwin", "arm64", "tf-keras constriction"),
    ("3.11", "win32", "AMD64", "tf-keras constriction"),
    ("3.11", "linux", "aarch64", "tf-keras")])
def test_each_platform_gets_one_stack(monkeypatch, python, system, machine, expected):
  declared = {}
  monkeypatch.setattr(setuptools, "setup", declared.update)
  runpy.run_path(str(helpers.ROOT / "setup.py"), run_name="__main__")
  platform = {"python_version": python, "sys_platform": system, "platform_machine": machine}
  wanted = [each for each in map(requirements.Requirement, [
      *declared["install_requires"], *declared["extras_require"]["gpu"]])
            if not each.marker or each.marker.evaluate(platform)]
  names = {each.name for each in wanted}.union(*(each.extras for each in wanted))
  assert names & {"tensorflow-compression", "tf-keras", "constriction", "and-cuda",
                  "nvidia-cuda-nvrtc-cu11"} == set(expected.split())
  assert len({each.specifier for each in wanted if each.name == "tensorflow"}) == 1
  assert [each.name for each in wanted].count("tensorflow-probability") == 1
  assert ("setuptools" in names) == (python == "3.12")
  assert not all(each.specifier.contains("2.6.0") for each in wanted if each.name == "numpy")


@pytest.mark.parametrize("python", ["3.11", "3.13"])
def test_each_requirement_has_a_tested_version_that_meets_it(python):
  platform = {"python_version": python, "sys_platform": "linux", "platform_machine": "x86_64"}

  def on_platform(lines):
    return [each for each in map(requirements.Requirement, lines)
            if not each.marker or each.marker.evaluate(platform)]

  whole = runpy.run_path(str(helpers.ROOT / "setup.py"))["WHOLE"]
  lines = (helpers.ROOT / "constraints.txt").read_text().splitlines()
  tested = {each.name: str(each.specifier).removeprefix("==")
            for each in on_platform(line for line in lines if not line.startswith("#"))}
  for wanted in on_platform([*whole["install_requires"], *whole["extras_require"]["test"]]):
    assert wanted.specifier.contains(tested[wanted.name]), wanted


def test_the_reader_bounds_nothing_from_above():
  wanted = map(requirements.Requirement, runpy.run_path(str(helpers.ROOT / "setup.py"))["TO_READ"])
  assert {bound.operator for each in wanted for bound in each.specifier} == {">="}
