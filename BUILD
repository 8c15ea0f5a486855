# Third-party packages come from the active Python environment (see setup.py):
#   bazel test //:all

load("@rules_python//python:defs.bzl", "py_binary", "py_library", "py_test")

package(default_visibility = ["//visibility:public"])

py_library(
    name = "tfc_inference_lib",
    srcs = glob(["tfc_inference/**/*.py"]),
    data = glob([
        "tfc_inference/*/*.csv",
        "tfc_inference/models/bundled/*.npz",
        "tfc_inference/viewer/static/*",
    ]),
    imports = ["."],
)

[py_binary(
    name = name,
    srcs = ["examples/" + name + ".py"],
    legacy_create_init = False,
    deps = [":tfc_inference_lib"],
) for name in [
    "annealing_sweep",
    "bb_sga",
    "evaluate",
    "reproduce",
    "rounding_rule",
    "sga",
]]

py_library(
    name = "test_support",
    testonly = True,
    srcs = glob(
        ["tests/**/*.py"],
        exclude = ["tests/*/test_*.py"],
    ),
    data = glob([
        "BUILD",
        "LICENSE",
        "*.md",
        "constraints.txt",
        "docs/**",
        "examples/*",
        "pyproject.toml",
        "reader/*",
        "recipes/*",
        "setup.py",
        "tests/**/*.py",
        "tests/golden/*",
        "tfc_inference/native/*.c",
        "tfc_inference/native/*.h",
    ]),
    deps = [":tfc_inference_lib"],
)

[py_test(
    name = path.split("/")[-1][:-len(".py")],
    size = "large",
    srcs = [
        "tests/bazel_main.py",
        path,
    ],
    args = [path],
    legacy_create_init = False,
    main = "tests/bazel_main.py",
    deps = [":test_support"],
) for path in glob(["tests/*/test_*.py"])]
