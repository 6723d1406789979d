"""What makes a batch quick changes no result, and long work is kind."""

import os
import signal
import subprocess
import sys
import tracemalloc

import jax
import numpy as np
import pytest

import transitjax as tj
from benchmarks import edits
from tests import any_rule, networks, service, test_service
from transitjax.cli.common import time_left
from transitjax.execution import runtime
from transitjax.numerics import vectors
from transitjax.simulator.setting import Setting


def assert_same_days(first, second):
    for table in ("replications", "stops", "trajectories"):
        one, other = (getattr(each, table).drop("controller").to_dict() for each in (first, second))
        for name, column in one.items():
            if column.dtype.is_numeric():
                np.testing.assert_allclose(column.to_numpy(), other[name].to_numpy(), 1e-3, 0.05, err_msg=name)


@pytest.mark.parametrize(
    "spec",
    ["none", "fastest", "schedule:slack_s=9,capped=true,slow=true", "even-headway:alpha=0.9", "forward-headway"],
)
def test_a_rule_gives_the_same_days_in_the_common_program(spec):
    scenario = networks.two_lines()
    assert edits.program(scenario, spec) == edits.program(scenario, "simple-control")
    assert_same_days(networks.run(scenario, [spec]), any_rule.run(scenario, spec))


@pytest.mark.filterwarnings("ignore:.*still waiting after the last bus")
def test_padding_changes_no_day(monkeypatch):
    scenario = service.network()
    padded = test_service.run(scenario, "even-headway")
    monkeypatch.setattr(Setting, "padded", lambda self, spare_lines: self)
    assert_same_days(networks.run(scenario, ["even-headway"]), padded)


@pytest.mark.slow
def test_memory_grows_with_the_days_by_no_more_than_twice_the_result():
    def peak_and_result(days):
        tracemalloc.start()
        result = tj.compare(networks.single_line(), ["none"], replications=days, chunk=networks.DAYS)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return np.array([peak, result.replications.estimated_size()])

    peak_and_result(networks.DAYS)
    peak, result = peak_and_result(8192) - peak_and_result(2048)
    assert 0 < peak < 2 * result


def test_everyday_edits_keep_the_program():
    pulse = tj.load_scenario("pulse")
    usual = edits.program(pulse, "mpc")
    assert all(edits.program(edited, "mpc", days) == usual for _, edited, days in edits.edits(pulse))
    assert edits.program(pulse.replace(demand=[flow for flow in pulse.demand if not flow.to_line]), "mpc") != usual


@pytest.mark.parametrize("shape", [(0, 2), (1,), (12, 3), (13,), (211, 2), (56, 2, 2)])
def test_sums_of_slices_equal_numpys(shape):
    values = np.random.default_rng(0).normal(size=shape).astype("f4")
    np.testing.assert_allclose(jax.jit(vectors.summed)(values), values.sum(0), atol=1e-4)


def test_ctrl_c_keeps_the_controllers_that_have_finished(tmp_path):
    """The second controller's days never end, so the signal comes while a thread is busy with them."""
    code = """
import signal, sys, threading
from transitjax.cli import main
from transitjax.execution.batch import Batch
signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell's background job ignores it.
real, seen = Batch._simulate, []
def simulate(self, *arguments):
    seen.append(self)
    if self is not seen[0]:
        threading.Event().wait(1)  # Until the main thread is waiting too.
        print("busy", file=sys.stderr, flush=True)
        threading.Event().wait()
    return real(self, *arguments)
Batch._simulate = simulate
main()
"""
    tj.save_scenario(networks.two_lines(), tmp_path / "two")
    options = ["-c", "none", "-c", "fastest", "-n", "64", "--chunk", "64", "--out", tmp_path / "out"]
    command, pipe = [sys.executable, "-c", code, "compare", tmp_path / "two", *options], subprocess.PIPE
    with subprocess.Popen(command, stdout=pipe, stderr=pipe, text=True) as process:
        try:
            next(line for line in process.stderr if "busy" in line)
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 130
        finally:
            process.kill()
        assert "Weighted" in process.stdout.read() and "only none had finished" in process.stderr.read()
    assert list(tj.load_comparison(tmp_path / "out").runs) == ["none"]


def test_the_estimate_leaves_out_a_slow_start():
    assert time_left([(0, 0), (2, 1)], 11) == "about 20 s left"
    assert time_left([(0, 0), (60, 1), (80, 3)], 33) == "about 5 min left"
    assert time_left([(0, 0)], 3) == time_left([(0, 0), (1, 3)], 3) == ""


def test_the_cache_keeps_the_programs_last_used_and_other_files(tmp_path, monkeypatch):
    for age, name in enumerate(["a.program", "jit_b-cache", "c.program", "jit_d-cache", "notes.txt"]):
        (tmp_path / name).write_bytes(bytes(400_000))
        os.utime(tmp_path / name, (1000 - age,) * 2)
    monkeypatch.setenv("TRANSITJAX_CACHE", str(tmp_path))
    monkeypatch.setenv("TRANSITJAX_CACHE_MB", "1")
    runtime.prune_cache(tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.program", "jit_b-cache", "notes.txt"]
    monkeypatch.setenv("TRANSITJAX_CACHE_MB", "lots")
    with pytest.raises(tj.InputError, match="whole number of megabytes"):
        runtime.prune_cache(tmp_path)
