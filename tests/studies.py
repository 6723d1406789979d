"""A small study for the tests of sweeps. Its controllers are of one class, so it compiles one program."""

import polars as pl
from polars.testing import assert_frame_equal

import transitjax as tj
from tests import networks

STUDY = """\
format = 1
scenario = "network"
replications = 7
chunk = 4
seed = 7
controllers = [{ name = "even-headway", alpha = [0, 0.9], capped = true }]

[grid]
demand = [1, 1.5]
compliance = [0, 1]

[disruptions.jam]
start = "07:00"
end = "08:30"
line = "A"
running_factor = 2
"""
BASELINE, HOLDING = "even-headway:alpha=0,capped=true", "even-headway:alpha=0.9,capped=true"
CHUNKS = 8 * 2 * 2


def write_study(folder, text=STUDY, scenario=None):
    tj.save_scenario(scenario or networks.two_lines(), folder / "network", overwrite=True)
    (folder / "study.toml").write_text(text, encoding="utf-8")
    return folder / "study.toml"


def chunks(out):
    """Name: when it was written."""
    return {file.name: file.stat().st_mtime_ns for file in out.glob("chunks/*.parquet")}


def assert_same_results(out, expected):
    for name in ("summary", "replications"):
        assert_frame_equal(*(pl.read_parquet(each / f"{name}.parquet") for each in (out, expected)), check_exact=True)
        assert (out / f"{name}.csv").read_bytes() == (expected / f"{name}.csv").read_bytes()
