import ast
import re

from helpers import ROOT

from isp_keras.methods.registry import METHODS

PACKAGE = ROOT / "isp_keras"
LAYERS = [
    {"errors", "messages"},
    {"limits"},
    {"settings", "result", "utils"},
    {"physics"},
    {"sources"},
    {"data"},
    {"operators", "io"},
    {"inverse", "plots", "scoring", "simulation"},
    {"diagnostics"},
    {"models"},
    {"training"},
    {"methods"},
    {"runs"},
    {"api"},
    {"studies"},
    {"cli"},
]


def modules():
    """Each module's path within the package, and its syntax tree."""
    for path in sorted(PACKAGE.rglob("*.py")):
        yield path.relative_to(PACKAGE).as_posix().removesuffix(".py"), ast.parse(path.read_text())


def imported(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def constants(nodes):
    return {node.value for node in nodes if isinstance(node, ast.Constant)}


def test_imports_run_downward():
    level = {name: number for number, names in enumerate(LAYERS) for name in names}
    for module, tree in modules():
        home = module.split("/")[0]
        if home not in ("__init__", "__main__"):
            parts = {name.split(".")[1] for name in imported(tree) if name.startswith("isp_keras.")}
            assert all(level[part] < level[home] for part in parts - {home, "__version__"}), module


def test_only_the_keras_parts_import_tensorflow():
    others = {
        "models",
        "operators/layer",
        "utils/keras_models",
        "methods/levelset/driver",
        "methods/levelset/keras_export",
    }
    for module, tree in modules():
        if {"tensorflow", "keras"} & {name.split(".")[0] for name in imported(tree)}:
            assert module.startswith("training/") or module in others


def test_methods_do_not_know_the_formulation_of_the_data():
    private = tuple(f"isp_keras.inverse.{name}." for name in ("closed_boundary", "sensor_data", "ring_fit"))
    for module, tree in modules():
        if module.startswith(("methods/", "training/", "models")):
            assert not any(name.startswith(private) for name in imported(tree)), module


def test_operators_are_built_from_geometry_alone():
    for module, tree in modules():
        if module.startswith("operators/"):
            assert "isp_keras.data.measurements.Measurements" not in set(imported(tree)), module


def test_no_code_branches_on_a_methods_name():
    for module, tree in modules():
        for node in ast.walk(tree):
            if isinstance(node, ast.Compare):
                # "points" is also the name of the sensors' positions.
                others = set() if re.search("method|name ==", ast.unparse(node)) else {"points"}
                assert not constants(ast.walk(node)) & (METHODS.keys() - others), module


def test_only_the_sensors_module_judges_how_far_sensors_are_off_a_ring():
    for module, tree in modules():
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and ast.unparse(node).endswith("ring.deviation"):
                assert module == "data/sensors"
