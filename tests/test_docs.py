import inspect
import re
import shlex

import numpy as np
import pytest
from helpers import ROOT, error

import isp_keras as isp
from isp_keras.cli.app import build_parser
from isp_keras.methods.registry import METHODS
from isp_keras.sources.phantoms import SHAPES

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.fixture
def examples(tmp_path, monkeypatch):
    """Runs a page's Python examples in an empty folder, with some text replaced, and yields their names after each."""
    monkeypatch.chdir(tmp_path)

    def run(page, *replacements):
        text, names = (ROOT / page).read_text(encoding="utf-8"), {}
        for old, new in replacements:
            assert old in text
            text = text.replace(old, new)
        for example in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
            exec(example, names)
            yield names

    return run


def test_documented_commands_parse():
    commands = [
        command
        for page in PAGES
        for command in re.findall(r"^isp-keras ([^#\n]+)", page.read_text(encoding="utf-8"), re.MULTILINE)
    ]
    assert len(commands) > 10
    for command in commands:
        build_parser().parse_args(shlex.split(command))


def test_the_pages_that_the_code_names_exist():
    # `make docs` checks the links between pages.
    files = [*ROOT.glob("isp_keras/**/*.py"), *ROOT.glob("benchmarks/*.py"), *ROOT.glob("experiments/*.py")]
    named = {page for path in files for page in re.findall(r"docs/[\w/-]+\.md", path.read_text(encoding="utf-8"))}
    assert named
    assert {page for page in named if not (ROOT / page).exists()} == set()


def test_every_public_name_and_shape_is_documented(capsys):
    reference = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    site = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "docs/api").glob("*.rst"))
    for name in [*isp.__all__, *isp.models.__all__, *isp.operators.__all__, *isp.plots.__all__, *isp.sources.__all__]:
        assert re.search(rf"`(\w+\.)?{name}\b", reference), name
        assert name in isp.plots.__all__ or re.search(rf"^ *(\.\. auto|:members:).*\b{name}\b", site, re.MULTILINE), (
            name
        )
    with pytest.raises(SystemExit):
        build_parser().parse_args(["run", "--help"])
    text = "".join(capsys.readouterr().out.split())
    assert all(name in text for name in SHAPES)


def test_the_citation_gives_this_version():
    assert f"\nversion: {isp.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")


def test_the_keras_example_of_the_readme_learns_the_kite(examples):
    (names,) = examples("README.md", ("50_000", "1000"))
    assert isp.score(names["image"], names["tensors"].axes, "kite")["l2_error"] < 0.5


def test_the_first_example_runs(examples, tmp_path):
    (names,) = examples("docs/getting-started.md")
    assert error(names["result"]) < 0.04
    assert (tmp_path / "kite.png").exists()


def test_the_example_of_a_built_in_method_works(examples, monkeypatch):
    (names,) = examples("docs/development.md")
    monkeypatch.setitem(METHODS, "landweber", names["LANDWEBER"])
    assert error(isp.reconstruct(isp.simulate("kite"), "landweber", truth="kite")) < 0.2
    for path in re.findall(r"`([\w/]+\.py)`", (ROOT / "docs/development.md").read_text(encoding="utf-8")):
        assert (ROOT / path).exists() or (ROOT / "isp_keras" / path).exists(), path


def test_the_examples_of_own_training_run(examples):
    *_, names = examples("docs/how-to/own-method.md", ("2000", "20"))
    assert error(names["results"]["descent"]) < 0.2
    assert int(names["clipped"].optimizer.iterations) == 100
    residual = names["operator"].forward(names["image"]) - names["data"].u
    assert np.linalg.norm(residual) / np.linalg.norm(names["data"].u) == pytest.approx(0.05, rel=0.2)
    assert names["losses"][-1] < 0.01 * names["losses"][0]


def test_the_examples_of_other_sources_run(examples):
    for names in examples("docs/how-to/other-sources.md"):
        assert names["result"].warnings == []
    assert names["point"]["position"] == pytest.approx([-0.4, 0.1], abs=0.01)


def test_the_examples_of_scattering_run(examples):
    *_, names = examples("docs/how-to/scattering.md")
    assert names["result"].warnings == []
    operator, q, gradient = names["operator"], names["q"], names["gradient"]
    lower = operator.forward(q - 0.01 * gradient / np.abs(gradient).max()) - names["data"].u
    assert np.linalg.norm(lower) < np.linalg.norm(names["residual"])


def test_the_examples_of_measured_scattering_run(examples):
    *_, names = examples("docs/how-to/measured-scattering.md")
    assert np.allclose(names["data"].u, names["ideal"].u)
    assert names["result"].warnings == []


@pytest.mark.parametrize("module", [isp, isp.models, isp.operators, isp.plots, isp.sources], ids=lambda x: x.__name__)
def test_every_public_parameter_is_in_a_docstring(module):
    for name in module.__all__:
        item = getattr(module, name)
        if inspect.isfunction(item) or (inspect.isclass(item) and "__init__" in vars(item)):
            entries = re.findall(r"^(\S.*?) : ", inspect.getdoc(item), re.MULTILINE)
            documented = {word.lstrip("*") for entry in entries for word in entry.split(", ")}
            named = [p.name for p in inspect.signature(item).parameters.values() if p.kind is not p.VAR_KEYWORD]
            assert {word for word in named if word[0] != "_"} <= documented, name
