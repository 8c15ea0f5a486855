"""Imports point one way, a model is one folder, and one function imports TensorFlow."""

import ast
import re
import sys

import helpers

from tfc_inference.models import table

PACKAGE = helpers.ROOT / "tfc_inference"
# From the top. A part may import only those after it.
ORDER = ["cli", "viewer", "evaluation", "batch", "training", "pillow_plugin", "api", "encoder",
         "models", "search", "networks", "tf_runtime", "format", "native", "images", "system",
         "settings", "options", "errors"]
MODELS = {path.parent.name for path in PACKAGE.glob("models/*/__init__.py")}
MANUAL = (helpers.ROOT / "docs/layout.md").read_text("utf-8")


def imports():
  """Pairs of a module, as its names below the package, and the whole name of one it imports."""
  for path in sorted(set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
      if isinstance(node, ast.Import | ast.ImportFrom):
        assert not getattr(node, "level", 0), path
        for alias in node.names:
          yield (path.relative_to(PACKAGE).with_suffix("").parts,
                 ".".join(filter(None, [getattr(node, "module", ""), alias.name])).split("."))


IMPORTS = list(imports())
OWN = [(a, b[1:]) for a, b in IMPORTS if b[0] == PACKAGE.name and b[1:] != ["__version__"]]


def test_imports_point_down():
  assert len(OWN) > 100
  assert [(a, b) for a, b in OWN if ORDER.index(a[0]) > ORDER.index(b[0])] == []


def test_only_the_table_and_a_subclass_import_a_models_folder():
  assert set(table.TRAINABLE) < MODELS
  assert {(a[1], b[1]) for a, b in OWN
          if b[0] == "models" and b[1] in MODELS and a[:2] != tuple(b[:2])} == {
              ("table", "tfc_graphs"), ("bits_back", "hyperprior")}


def test_no_import_statement_loads_tensorflow():
  """Those of `tf_runtime/__init__.py` are for the type checker, and `programs.py` imports that."""
  assert {a for a, b in IMPORTS if b[0] in ("tensorflow", "keras", "tf_keras")} == {
      ("tf_runtime", "__init__"), ("models", "tfc_graphs", "programs")}


def test_each_decoder_and_all_that_reads_files_load_without_tensorflow():
  modules = [f"models.{model}.decoder" for model in table.TRAINABLE] + [
      f"{part}.{path.stem}" for part in ("format", "images", "system")
      for path in PACKAGE.glob(f"{part}/[a-z]*.py")]
  assert len(modules) > 30
  names = ", ".join(f"tfc_inference.{name}" for name in [*modules, "api", "pillow_plugin"])
  helpers.run([sys.executable, "-c", f"import sys, {names}\n"
               "assert 'tensorflow' not in sys.modules"], helpers.ROOT)


def test_the_manual_lists_the_parts_in_this_order():
  parts = MANUAL[MANUAL.index("## The parts"):]
  places = [parts.index(f"`{name}/`" if (PACKAGE / name).is_dir() else f"`{name}.py`")
            for name in ORDER]
  assert places == sorted(places)


def test_each_source_file_that_the_manual_names_is_there():
  text = "".join(page.read_text("utf-8") for page in helpers.ROOT.glob("docs/*.md"))
  paths = re.findall(r"`((?:\w+/)+\w+\.py)", text)
  assert len(paths) > 30
  assert [path for path in paths if not (PACKAGE / path).exists()
          and not (helpers.ROOT / path).exists()] == []
