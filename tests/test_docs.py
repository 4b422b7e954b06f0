import inspect
import json
import re
import shlex

import numpy as np
import pytest
from helpers import ROOT, error

import isp_keras as isp
from isp_keras.cli.app import build_parser
from isp_keras.io.formats import registry as formats
from isp_keras.methods.registry import METHODS
from isp_keras.sources.phantoms import SHAPES

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def test_documented_commands_parse_and_links_resolve():
    commands = []
    for page in PAGES:
        text = page.read_text().replace("\\\n", " ")
        commands += re.findall(r"^isp-keras ([^#\n]+)", text, re.MULTILINE)
        for target in re.findall(r"\]\((?!http)([^)#]+)", text):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
    assert len(commands) > 10
    for command in commands:
        build_parser().parse_args(shlex.split(command))


def test_readme_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(re.search(r"```python\n(.*?)```", PAGES[0].read_text(), re.DOTALL)[1], names)
    assert error(names["result"]) < 0.04


def test_every_public_name_and_shape_is_documented(capsys):
    reference = (ROOT / "docs/reference.md").read_text()
    for name in [*isp.__all__, *isp.models.__all__, *isp.operators.__all__, *isp.plots.__all__, *isp.sources.__all__]:
        assert re.search(rf"`(\w+\.)?{name}\b", reference), name
    with pytest.raises(SystemExit):
        build_parser().parse_args(["run", "--help"])
    text = "".join(capsys.readouterr().out.split())
    assert all(name in text for name in SHAPES)


def test_the_examples_of_a_new_method_and_format_work(tmp_path, monkeypatch):
    page, names = (ROOT / "docs/development.md").read_text(), {}
    for example in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(example, names.setdefault(re.findall(r"^(\w+) = ", example, re.MULTILINE)[-1], {}))
    monkeypatch.setitem(METHODS, "landweber", names["LANDWEBER"]["LANDWEBER"])
    monkeypatch.setattr(formats, "FORMATS", [*formats.FORMATS, names["JSON"]["JSON"]])
    data = isp.simulate("kite")
    arrays = {"k": data.k, "points": data.boundary.points, "u_re": data.u.real, "u_im": data.u.imag}
    (tmp_path / "a.json").write_text(json.dumps({name: values.tolist() for name, values in arrays.items()}))
    assert error(isp.reconstruct(tmp_path / "a.json", "landweber", truth="kite")) < 0.2
    for path in re.findall(r"`([\w/]+\.py)`", page):
        assert (ROOT / path).exists() or (ROOT / "isp_keras" / path).exists(), path


def test_the_examples_of_own_training_run():
    names = {}
    for example in re.findall(r"```python\n(.*?)```", (ROOT / "docs/how-to/own-method.md").read_text(), re.DOTALL):
        exec(example.replace("2000", "20").replace("500", "100").replace("epochs=4", "epochs=1"), names)
    assert names["source"].shape == (64, 64)
    assert int(names["clipped"].optimizer.iterations) == 100
    assert np.linalg.norm(names["residual"]) / np.linalg.norm(names["data"].u) == pytest.approx(0.05, rel=0.2)
    assert names["losses"][-1] < 0.01 * names["losses"][0]


def test_the_examples_of_other_sources_run():
    names = {}
    for example in re.findall(r"```python\n(.*?)```", (ROOT / "docs/how-to/other-sources.md").read_text(), re.DOTALL):
        exec(example, names)
        assert names["result"].warnings == []
    assert names["point"]["position"] == pytest.approx([-0.4, 0.1], abs=0.01)


def test_the_examples_of_scattering_run():
    names = {}
    for example in re.findall(r"```python\n(.*?)```", (ROOT / "docs/how-to/scattering.md").read_text(), re.DOTALL):
        exec(example, names)
    assert names["result"].warnings == []
    operator, q, gradient = names["operator"], names["q"], names["gradient"]
    lower = operator.forward(q - 0.01 * gradient / np.abs(gradient).max()) - names["data"].u
    assert np.linalg.norm(lower) < np.linalg.norm(names["residual"])


def test_the_examples_of_measured_scattering_run():
    names = {}
    for example in re.findall(
        r"```python\n(.*?)```", (ROOT / "docs/how-to/measured-scattering.md").read_text(), re.DOTALL
    ):
        exec(example, names)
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
