"""Files of format version 1 open whole, and new files say which release wrote them.

The fixtures were written by release 0.1.0 for the model P' = -k P from P = 1, so P = exp(-k t).
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from classics import RosenzweigMacArthur
from numpy.testing import assert_allclose

import jaxplankton as jp
from jaxplankton._cli import main
from jaxplankton._io.netcdf import FORMAT_VERSIONS, write_groups
from jaxplankton._version import __version__

HERE = Path(__file__).parent


def test_a_trajectory_of_version_1_opens():
    run = jp.load(HERE / "trajectory-1.nc")
    assert_allclose(run["P"], np.exp(-0.5 * np.arange(5)), rtol=1e-8)
    assert run.attrs["model"] == "Decay" and run.time.values.tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("name", ["scan-1.nc", "scan-1.zarr"])
def test_a_scan_of_version_1_opens(name):
    scan = jp.load(HERE / name)
    assert_allclose(scan.ys.sel(state="P"), np.exp(-np.outer([0.5, 1, 2], [0, 1])), rtol=1e-8)
    assert scan.k.values.tolist() == [0.5, 1, 2] and scan.ok.all() and scan.attrs["model"] == "Decay"


def test_a_store_of_the_first_release_is_not_resumed_and_says_why(tmp_path):
    shutil.copytree(HERE / "scan-1.zarr", tmp_path / "old.zarr")
    with pytest.raises(ValueError, match="jaxplankton 0.1, which jp.load opens"):
        jp.scan(lambda m: m.K, RosenzweigMacArthur(), {"K": [1.0]}, store=tmp_path / "old.zarr")


@pytest.mark.parametrize("kind", ["scan", "trajectory"])
def test_a_file_records_its_release(kind, tmp_path):
    write_groups(tmp_path / "new.nc", kind, {})
    assert jp.load(tmp_path / "new.nc").attrs["jaxplankton_version"] == __version__


@pytest.mark.parametrize(
    ("kind", "version", "message"),
    [("scan", FORMAT_VERSIONS["scan"] + 1, "upgrade"), ("movie", 1, "upgrade"), ("scan", "one", "damaged")],
)
def test_a_later_or_damaged_mark_is_refused(kind, version, message, tmp_path):
    marks = {"jaxplankton_format": kind, "jaxplankton_format_version": version}
    xr.Dataset(attrs=marks).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    with pytest.raises(ValueError, match=message):
        jp.load(tmp_path / "other.nc")


def test_the_command_prints_the_release(capsys):
    assert main(["--version"]) == 0 and capsys.readouterr().out == f"jaxplankton {__version__}\n"
