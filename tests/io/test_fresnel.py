"""Files in the Institut Fresnel's layouts, written from the series for a rod with the flaws of a real experiment."""

import functools

import numpy as np
import pytest
from helpers import distance
from scipy import special

import isp_keras as isp
from benchmarks.series import scattered_by_ball

# The emitters' number and radius, and the receivers'.
LAYOUTS = {"2001": (36, 0.72, 72, 0.76), "2005": (8, 1.67, 360, 1.67), "2005, 18 views": (18, 1.67, 360, 1.67)}
CENTRE, RADIUS = (0.012, -0.02), 0.02
HEADER = "# Institut Fresnel\n# Object : a rod\n# Polarization : {}\n# Number of views : 8\n" + "#\n" * 6
SMALL = {"rho": 0.04, "centre": CENTRE, "grid": 48}


def circle(count, radius):
    angles = 2 * np.pi * np.arange(count) / count
    return radius * np.column_stack([np.cos(angles), np.sin(angles)])


@functools.cache
def experiment(layout="2001", gigahertz=(2, 4), contrast=2, flaw=0.0):
    """Return a file's lines, and the rod's true field (M, S, P) with NaN where there is no receiver."""
    emitters, receivers = circle(*LAYOUTS[layout][:2]), circle(*LAYOUTS[layout][2:])
    degrees = (
        360 // len(receivers) * np.arange(len(receivers)) - 360 // len(emitters) * np.arange(len(emitters))[:, None]
    ) % 360
    off_axis, is_measured = np.radians(degrees - 180), abs(degrees - 180) <= 120
    distances = np.where(is_measured, np.linalg.norm(emitters[:, None] - receivers, axis=2), 1)
    generator, fields, rows = np.random.default_rng(0), [], []
    for f in gigahertz:
        k = 2e9 * np.pi * f / 299792458
        fields.append(scattered_by_ball(k, contrast, CENTRE, RADIUS, receivers, emitters=emitters))
        # A horn is directive, and its phase centre is not at its nominal place.
        incident = 0.25j * special.hankel1(0, k * distances) * np.exp(-(1 + 2j) * off_axis**2)
        noise = np.abs(fields[-1]).mean() / 4 * generator.standard_normal((*degrees.shape, 2)) @ [1, 1j]
        total = incident + fields[-1] + flaw * (fields[-1] * np.exp(1j * (f + 2 * off_axis)) + noise)
        total, incident = (np.conj(20 / f * np.exp(1j * f) * each[is_measured]) for each in (total, incident))
        numbers = np.argwhere(is_measured).T + 1
        rows += zip(*numbers, [f] * len(total), total.real, total.imag, incident.real, incident.imag, strict=True)
    lines = ["{:3d} {:4d} {:6.1f} {:15.6e} {:15.6e} {:15.6e} {:15.6e}".format(*row) for row in sorted(rows)]
    return lines, np.where(is_measured, fields, np.nan)


def written(folder, lines, header="", name="rod.exp", newline="\n"):
    (folder / name).write_bytes((header + "\n".join(lines)).replace("\n", newline).encode())
    return folder / name


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("header", "newline"), [(HEADER.format("TM (E //)"), "\n"), ("", "\r\n")])
def test_each_layout_gives_the_field_of_unit_line_sources(layout, header, newline, tmp_path):
    lines, true = experiment(layout)
    data = isp.load(written(tmp_path, lines, header, newline=newline))
    assert np.array_equal(np.isnan(data.u), np.isnan(true))
    assert distance(np.nan_to_num(data.u), np.nan_to_num(true)) < 1e-5
    assert np.allclose(data.emitters, circle(*LAYOUTS[layout][:2]))
    assert [note.split(":")[0] for note in data.notes] == ["geometry", "polarisation", "time convention", "calibration"]
    assert ("assumed" in data.notes[1]) == (not header)
    assert data.warnings == []


@pytest.mark.parametrize(
    ("header", "name"), [(HEADER.format("TE (H //)"), "rodTM.exp"), ("", "rectTE_8f.txt"), ("", "foam_te.csv")]
)
def test_the_other_polarisation_is_refused(header, name, refused, tmp_path):
    assert "polarisation is TE" in refused("reconstruct", written(tmp_path, experiment()[0], header, name))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1 5 2 0.1 0.1 0.1 0.1", "line 51 has an emitter and a receiver that the 2001 set-up does not pair"),
        ("1.5 30 2 0.1 0.1 0.1 0.1", "does not pair"),
        ("1 13 2 0.1 0.1 0.1 0.1", "line 51 repeats"),
        ("1 13 0 0.1 0.1 0.1 0.1", "positive frequency"),
        ("1 13 2e9 0.1 0.1 0.1 0.1", "in GHz"),
        ("1 13 3 inf 0.1 0.1 0.1", "infinite"),
        ("1 13 3 0.1 oops 0.1 0.1", "not a number"),
        ("1 13 3 0.1", "4 cells"),
    ],
)
def test_a_bad_row_is_named(line, message, tmp_path):
    lines = experiment()[0]
    with pytest.raises(isp.InputError, match=message):
        isp.load(written(tmp_path, [*lines[:50], line, *lines[50:]]))


def test_a_file_that_was_cut_short_says_so(tmp_path):
    assert "100 of the set-up's rows are missing" in isp.load(written(tmp_path, experiment()[0][:-100])).notes[0]


@pytest.mark.parametrize(
    ("header", "delimiter", "decimal_mark"),
    [
        ("emitter,receiver,frequency (GHz),total_re,total_im,incident_re,incident_im", ",", "."),
        ("Rod, second run\nTx;Rx;f;Re(Etot);Im(Etot);Re(Einc);Im(Einc)", ";", ","),
        ("# view receiver freq ReEt ImEt ReEi ImEi", " ", "."),
        ('"V1","V2","V3","V4","V5","V6","V7"', ",", "."),
        ("0,1,2,3,4,5,6", ",", "."),
    ],
)
def test_column_names_above_the_table_change_nothing(header, delimiter, decimal_mark, tmp_path):
    lines = experiment()[0]
    rows = [delimiter.join(line.replace(".", decimal_mark).split()) for line in lines]
    named, plain = isp.load(written(tmp_path, [header, *rows])), isp.load(written(tmp_path, lines))
    assert np.array_equal(named.u, plain.u, equal_nan=True)
    assert named.notes[0].startswith("columns: taken as emitter")
    assert named.notes[1:] == plain.notes


@pytest.mark.parametrize(
    "header",
    ["tx rx f inc_re inc_im tot_re tot_im", "tx rx f tot_abs tot_phase inc_abs inc_phase", "tx rx k a b c d"],
)
def test_names_that_contradict_the_columns_are_refused_with_the_right_order(header, tmp_path):
    with pytest.raises(isp.InputError, match="if it is an Institut Fresnel table, .* emitter, receiver"):
        isp.load(written(tmp_path, [header, *experiment()[0]]))


def test_a_named_table_with_a_bad_cell_or_an_extra_column_gets_specific_advice(tmp_path):
    lines = ["tx rx f tot_re tot_im inc_re inc_im", *experiment()[0]]
    with pytest.raises(isp.InputError, match="line 51, column 1: '#REF!' is not a number"):
        isp.load(written(tmp_path, [*lines[:50], "#REF! 13 3 0.1 0.1 0.1 0.1", *lines[50:]]))
    with pytest.raises(isp.InputError, match="if it is an Institut Fresnel table"):
        isp.load(written(tmp_path, [f"{line} remark" for line in lines]))


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("run mic k x y u_re u_im", None),
        ("# run mic k x y u_re u_im", None),
        ("run mic q a b c d", {"k": "q", "x": "a", "y": "b", "u_re": "c", "u_im": "d"}),
    ],
)
def test_an_ordinary_table_whose_numbers_fit_a_layout_is_not_taken_for_one(header, names, tmp_path):
    # Every row's run and sensor are a pair of the 2001 layout, in which emitters 1 and 2 share receivers 15 to 61.
    sensors = list(enumerate(circle(47, 3), 15))
    rows = [f"{run} {number} {run + 1} {x} {y} {x + 1} {y}" for run in (1, 2) for number, (x, y) in sensors]
    assert isp.load(written(tmp_path, [header, *rows]), names=names).u.shape == (2, 47)


def test_a_table_with_coordinates_is_not_taken_for_one_whatever_its_numbers(tmp_path):
    rows = [f"{line[:8]} 2 {x} {y} {x + 1} {y}" for line, (x, y) in zip(experiment()[0], circle(200, 3), strict=False)]
    assert isinstance(isp.load(written(tmp_path, ["tx rx f x y re im", *rows]), sound_speed=1), isp.Measurements)


def test_an_edited_file_is_still_read(tmp_path):
    lines, true = experiment()
    rows = [",".join(line.split()) for line in np.random.default_rng(0).permutation(lines) if line.split()[0] != "1"]
    data = isp.load(written(tmp_path, rows, "% my composite rod\n", "composite.csv"))
    assert distance(np.nan_to_num(data.u[:, 1:]), np.nan_to_num(true[:, 1:])) < 1e-5


def test_a_horn_cannot_be_calibrated_without_the_receivers_opposite_it(tmp_path):
    def is_aside(emitter, receiver, *rest):
        return (5 * (int(receiver) - 1) - 10 * (int(emitter) - 1)) % 360 < 150

    data = isp.load(written(tmp_path, [line for line in experiment()[0] if is_aside(*line.split())]))
    assert "no sensor stands opposite" in " ".join(data.warnings)


def test_convert_says_that_it_is_not_needed(refused, tmp_path):
    assert "need no conversion" in refused("convert", written(tmp_path, experiment()[0]))


def inside_the_rod(result):
    x, y = np.meshgrid(*result.axes, indexing="ij")
    return 1 + result.contrast[np.hypot(x - CENTRE[0], y - CENTRE[1]) < 0.7 * RADIUS]


def test_one_command_images_a_flawed_experiment_without_ringing_or_a_warning(cli, tmp_path):
    path = written(tmp_path, experiment("2001", (2, 4, 6), flaw=0.2)[0])
    status, output, errors = cli("reconstruct", path, "--method", "tv", "--grid", 48, "--no-figures")
    result = isp.load("runs/rod-tv")
    assert (status, result.warnings) == (0, [])
    assert all(words in output + errors for words in ("0.72 m", "exp(+iωt)", "calibration", "to model error"))
    assert result.settings["centre"] == pytest.approx(CENTRE, abs=0.002)
    # The field's gain is 20% off, which biases the level but must not ripple it.
    assert inside_the_rod(result).mean() == pytest.approx(3, abs=0.3)
    assert np.ptp(inside_the_rod(result)) < 0.1
    assert result.contrast.min() > -0.05


def test_its_modulus_suffices(tmp_path):
    data = isp.load(written(tmp_path, experiment("2001", (2, 4, 6), flaw=0.2)[0])).phaseless()
    result = isp.reconstruct(data, "tv", **SMALL)
    assert inside_the_rod(result) == pytest.approx(3, abs=0.3)
    assert result.warnings == []


@pytest.mark.parametrize("nonnegative", [False, True])
def test_a_metal_is_warned_of(nonnegative, tmp_path):
    data = isp.load(written(tmp_path, experiment(contrast=3000j, flaw=0.1)[0]))
    warnings = " ".join(isp.reconstruct(data, "tv", nonnegative=nonnegative, steps=20, **SMALL).warnings)
    assert "metal" in warnings
    assert "no real contrast" in warnings


def test_a_local_minimum_is_not_attributed_to_model_error(tmp_path):
    data = isp.load(written(tmp_path, experiment("2005", (8,), flaw=0.1)[0]))
    result = isp.reconstruct(data, "tv", **SMALL)
    assert inside_the_rod(result).mean() < 2
    assert "local minimum" in " ".join(result.warnings)
