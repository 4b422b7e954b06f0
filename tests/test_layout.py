import ast

from helpers import ROOT

from isp_keras.methods.registry import METHODS

PACKAGE = ROOT / "isp_keras"
LAYERS = [
    {"messages"},
    {"phrasing"},
    {"errors"},
    {"limits"},
    {"settings", "result", "utils"},
    {"physics"},
    {"sources"},
    {"data"},
    {"io", "plots"},
    {"operators", "inverse", "diagnostics", "training", "methods"},
    {"runs"},
    {"api", "models"},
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
            assert all(level[part] <= level[home] for part in parts - {home, "__version__"}), module


def test_only_the_neural_part_imports_tensorflow():
    for module, tree in modules():
        if {"tensorflow", "keras"} & {name.split(".")[0] for name in imported(tree)}:
            assert module.startswith("methods/neural/")


def test_only_imaging_knows_of_spectra_and_moments():
    for module, tree in modules():
        if any(
            name.startswith(("isp_keras.inverse.spectrum", "isp_keras.inverse.multipole")) for name in imported(tree)
        ):
            assert module.startswith("imaging/")


def test_only_its_own_file_spells_a_methods_name():
    for module, tree in modules():
        compared = [part for node in ast.walk(tree) if isinstance(node, ast.Compare) for part in ast.walk(node)]
        # "network" is also an option's name, so it counts only in comparisons.
        texts = constants(ast.walk(tree)) - {"network"} | constants(compared)
        if module in ("plots/__init__", "studies/report"):
            texts -= {"imaging"}  # The paper's first figure.
        assert all(module == f"methods/{name}" for name in texts & METHODS.keys()), module


def test_only_the_layout_judges_how_far_sensors_are_off_a_ring():
    for module, tree in modules():
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and ast.unparse(node).endswith("ring.deviation"):
                assert module == "data/layout"
