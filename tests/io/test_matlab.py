"""MATLAB's text, containers and objects, in bytes that are built by hand or by mat-io."""

import struct
import zlib

import numpy as np
import pandas as pd
import pytest
from saved import ARRAYS, DATA, assert_same
from scipy.io import savemat

import isp_keras as isp
from isp_keras.io.formats.registry import read_contents
from isp_keras.io.parsers import hdf5, matlab

CELL, STRUCT, CHAR, DOUBLE, UINT32, FUNCTION, OPAQUE = 1, 2, 4, 6, 13, 16, 17


class Writer:
    """Builds the elements of a version 7 file, following MathWorks' "MAT-File Format"."""

    def __init__(self, order="<"):
        self.order = order

    def element(self, code, content):
        if 0 < len(content) <= 4:
            return struct.pack(f"{self.order}I", len(content) << 16 | code) + content.ljust(4, b"\0")
        return struct.pack(f"{self.order}II", code, len(content)) + content + bytes(-len(content) % 8)

    def numbers(self, code, dtype, values):
        return self.element(code, np.asarray(values, self.order + dtype).tobytes("F"))

    def array(self, flags, shape, name, *parts):
        dimensions = self.numbers(5, "i4", shape) if shape else b""
        header = self.numbers(6, "u4", [flags, 0]) + dimensions + self.element(1, name.encode())
        return self.element(14, header + b"".join(parts))

    def doubles(self, values, name=""):
        values = np.atleast_2d(values)
        parts = [values.real, values.imag] if np.iscomplexobj(values) else [values]
        flags = DOUBLE | 0x800 * np.iscomplexobj(values)
        return self.array(flags, values.shape, name, *(self.numbers(9, "f8", part) for part in parts))

    def text(self, text, name=""):
        """MATLAB counts UTF-16 code units, of which an emoji has two."""
        encoded = text.encode("utf-16-le" if self.order == "<" else "utf-16-be")
        return self.array(CHAR, (1, len(encoded) // 2), name, self.element(17, encoded))

    def struct(self, fields, name=""):
        names = self.element(1, b"".join(field.encode().ljust(32, b"\0") for field in fields))
        return self.array(STRUCT, (1, 1), name, self.numbers(5, "i4", 32), names, *fields.values())

    def object(self, matlab_class, name=""):
        reference = self.array(UINT32, (6, 1), "", self.numbers(6, "u4", [0xDD000000, 2, 1, 1, 1, 1]))
        return self.array(OPAQUE, None, name, self.element(1, b"MCOS"), self.element(1, matlab_class), reference)

    def compressed(self, variable):
        packed = zlib.compress(variable)
        return struct.pack(f"{self.order}II", 15, len(packed)) + packed

    def file(self, *variables):
        header = b"MATLAB 5.0 MAT-file".ljust(124) + struct.pack(f"{self.order}HH", 0x100, 0x4D49)
        return header + b"".join(variables)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("nested", [False, True])
def test_emoji_and_objects_beside_the_data_do_no_harm(tmp_path, caplog, order, nested):
    write = Writer(order)
    makers = {
        "remark": lambda name: write.text("ring 😀 🚀", name),
        "when": lambda name: write.object(b"datetime", name),
        "label": lambda name: write.object(b"string", name),
        "pulse": lambda name: write.array(FUNCTION, (1, 1), name, write.struct({})),
        "unset": lambda name: write.array(CELL, (1, 1), name, write.element(14, b"")),
        # MATLAB stores a double in the narrowest type that holds it.
        "count": lambda name: write.array(DOUBLE, (1, 2), name, write.numbers(2, "u1", [200, 7])),
    }
    makers |= {key: lambda name, values=values: write.doubles(values, name) for key, values in ARRAYS.items()}
    variables = [make("" if nested else name) for name, make in makers.items()]
    variables = [write.struct(dict(zip(makers, variables, strict=True)), "scan")] if nested else variables
    (tmp_path / "a.mat").write_bytes(write.file(*map(write.compressed, variables)))
    assert_same(isp.load(tmp_path / "a.mat"), 1e-14)
    found = {variable.leaf: variable for variable in read_contents(tmp_path / "a.mat")}
    assert (found["remark"].text, found["when"].holds) == ("ring 😀 🚀", "a MATLAB datetime")
    assert found["count"].read().tolist() == [[200, 7]]
    assert "left out" not in caplog.text


def test_a_damaged_variable_spoils_only_itself(refused, tmp_path, caplog):
    write, noise = Writer(), np.random.default_rng(0).normal(size=2000)
    # Each has a wrong checksum.
    array, container = (
        write.compressed(variable)[:-4] + bytes(4)
        for variable in (write.doubles(noise, "noise"), write.struct({"noise": write.doubles(noise)}, "log"))
    )
    scan = [write.doubles(values, name) for name, values in ARRAYS.items()]
    (tmp_path / "a.mat").write_bytes(write.file(array, container, *scan))
    assert_same(isp.load(tmp_path / "a.mat"), 1e-14)
    assert "`log` in" in caplog.text and "is left out, as it holds damaged" in caplog.text
    (tmp_path / "b.mat").write_bytes(write.file(container))
    assert "b.mat is damaged" in refused("reconstruct", "b.mat")


def test_a_logical_array_is_described_as_in_other_formats(tmp_path):
    mask = np.array([[True, False, False], [True, True, False]])
    savemat(tmp_path / "a.mat", {"mask": mask})
    np.savez(tmp_path / "a.npz", mask=mask)
    ((ours,), (plain,)) = (read_contents(tmp_path / name) for name in ("a.mat", "a.npz"))
    assert (ours.shape, ours.holds) == (plain.shape, plain.holds)
    assert np.array_equal(ours.fetch(), mask)


@pytest.mark.parametrize(("version", "parser"), [("v7", matlab), ("v7.3", hdf5)])
def test_tables_and_strings_are_read_with_one_pass_over_the_objects(tmp_path, monkeypatch, version, parser):
    matio = pytest.importorskip("matio")
    tables = {f"T{n}": pd.DataFrame({"f": DATA.k + n, "u": DATA.u[:, n], "who": ["a", "b", "😀"]}) for n in range(3)}
    # mat-io writes no units by itself, nor the names that are not identifiers.
    properties = matio.utils.converters.mattables.make_table_props()
    properties["VariableUnits"][0, 0] = np.array([["kHz", "", ""]], object)
    properties["useVariableNamesOriginal"][0, 0] = np.array([[True]])
    properties["VariableNamesOriginal"][0, 0] = np.array([["f", "u", "who else"]], object)
    monkeypatch.setattr(matio.utils.converters.mattables, "make_table_props", properties.copy)
    unit = np.array([["µm 😀"]], np.dtypes.StringDType())
    matio.save_to_mat(tmp_path / "a.mat", tables | {"scan": {"unit": unit, "T": tables["T1"]}}, version=version)
    decode, decoded = parser._decode, []

    def record(*arguments):
        decoded.append(decode(*arguments))
        return decoded[-1]

    monkeypatch.setattr(parser, "_decode", record)
    found = {variable.name: variable for variable in parser.read_variables(tmp_path / "a.mat")}
    for group, n in [("T0", 0), ("T1", 1), ("T2", 2), ("scan/T", 1)]:
        assert np.array_equal(found[f"{group}/f (kHz)"].read(), DATA.k + n)
        assert np.array_equal(found[f"{group}/u"].read(), DATA.u[:, n])
        assert found[f"{group}/who else"].holds == "text"
    assert found["scan/unit"].text == "µm 😀"
    numbers = [value.ravel() for value in decoded if isinstance(value, np.ndarray) and value.dtype == float]
    assert sum(np.array_equal(values, DATA.k + 2) for values in numbers) == 1
