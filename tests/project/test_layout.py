"""Imports point one way."""

import ast
import re
import sys

import helpers

PACKAGE = helpers.ROOT / "tfc_inference"
# From the top. A part may import only those after it.
ORDER = ["cli", "evaluation", "jobs", "training", "pillow_plugin", "api", "encoding", "loading",
         "foreign", "families", "inference", "tf_runtime", "decoding", "networks", "format",
         "storage", "imaging", "system", "settings", "options", "errors"]
# From this part on, nothing imports TensorFlow.
LINE = "decoding"
SUBCLASSING = {("bits_back", "hyperprior")}


def imports():
  """Pairs of a module and one that it imports, each as the names below the package."""
  for path in sorted(set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
      if isinstance(node, ast.Import | ast.ImportFrom):
        assert not getattr(node, "level", 0), path
        for alias in node.names:
          top, *rest = ".".join(filter(None, [getattr(node, "module", ""), alias.name])).split(".")
          if top == PACKAGE.name and rest != ["__version__"]:
            yield path.relative_to(PACKAGE).with_suffix("").parts, rest


def test_imports_point_down():
  pairs = list(imports())
  assert len(pairs) > 100
  assert [(a, b) for a, b in pairs if ORDER.index(a[0]) > ORDER.index(b[0])] == []


def test_nothing_below_the_line_imports_tensorflow():
  """It may only be asked for at run time, through `startup.import_tensorflow`."""
  modules = [".".join(path.relative_to(helpers.ROOT).with_suffix("").parts)
             for path in PACKAGE.rglob("*.py")
             if path.relative_to(PACKAGE).with_suffix("").parts[0] in ORDER[ORDER.index(LINE):]]
  assert len(modules) > 40
  statement = re.compile(r"^ *(import|from) (tensorflow|keras|tf_keras)", re.MULTILINE)
  assert [name for name in modules if statement.search(
      (helpers.ROOT / (name.replace(".", "/") + ".py")).read_text("utf-8"))] == []
  helpers.run([sys.executable, "-c", f"import sys, {', '.join(modules)}\n"
               "assert 'tensorflow' not in sys.modules"], helpers.ROOT)


def test_a_family_imports_another_only_to_subclass_it():
  families = {path.parent.name for path in PACKAGE.glob("families/*/__init__.py")}
  assert {(a[1], b[1]) for a, b in imports()
          if a[0] == b[0] == "families" and a[1] != b[1] in families} == SUBCLASSING


def test_the_manual_lists_the_parts_in_this_order():
  text = (helpers.ROOT / "docs/layout.md").read_text("utf-8")
  places = [text.index(f"`{name}/`" if (PACKAGE / name).is_dir() else f"`{name}.py`")
            for name in ORDER]
  assert places == sorted(places)
