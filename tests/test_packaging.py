import shutil
import subprocess
import sys
import zipfile

from helpers import ROOT


def test_the_wheel_holds_the_whole_package_and_its_command(tmp_path):
    source = shutil.copytree(ROOT / "isp_keras", tmp_path / "isp_keras", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("setup.cfg", "setup.py", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, tmp_path)
    subprocess.run([sys.executable, "-m", "build", "--wheel", "--no-isolation"], cwd=tmp_path, check=True)
    with zipfile.ZipFile(next(tmp_path.glob("dist/*.whl"))) as wheel:
        names = set(wheel.namelist())
        assert {path.relative_to(tmp_path).as_posix() for path in source.rglob("*") if path.is_file()} <= names
        assert b"isp-keras = isp_keras.cli:main" in wheel.read(next(name for name in names if "entry_points" in name))
        metadata = wheel.read(next(name for name in names if name.endswith("METADATA"))).decode().splitlines()
    # mat-io needs a compiler on some platforms, and a newer NumPy than Colab's.
    assert all('extra == "dev"' in line for line in metadata if line.startswith("Requires-Dist: mat-io"))
    assert 'Requires-Dist: pytest; extra == "dev"' in metadata
