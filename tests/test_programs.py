"""A compiled program is never served for code other than the code that it was made from."""

import itertools
import os
import shutil
import subprocess
import sys

import jax
import numpy as np
import pytest

import transitjax as tj
from tests import networks
from transitjax.installation import PACKAGE
from transitjax.numerics.fingerprint import fingerprint

# It stands for a batch's program, is quick to compile, and uses one of the package's own functions.
SMALL_PROGRAM = """
import jax, numpy as np, transitjax as tj
from transitjax.control.splitting import Remainder
from transitjax.execution.devices import choose_place
from transitjax.execution.programs import compiled
from transitjax.numerics import smooth
tj.configure(cores=1)
function = jax.jit(lambda x, rest, place: smooth.positive(x), static_argnames=("rest", "place"))
def answer(code=""):
    place, x = choose_place("cpu", days=1, events=1, solves=False), np.float32(3)
    print(compiled(function, (x,), rest=Remainder((), None, code), place=place)(x))
"""
HASH_SEEDS = itertools.count(1)


def answers(code, folder):
    environment = os.environ | {"TRANSITJAX_CACHE": str(folder / "cache"), "PYTHONPATH": str(folder)}
    # Sets come in another order in each process, which must not change a program's name.
    environment["PYTHONHASHSEED"] = str(next(HASH_SEEDS))
    command = [sys.executable, "-c", SMALL_PROGRAM + code]
    return subprocess.run(command, check=True, cwd=folder, env=environment, capture_output=True).stdout.split()


def test_an_upgrade_under_a_running_process_leaves_no_old_program_for_the_new_code(tmp_path):
    shutil.copytree(PACKAGE, tmp_path / "transitjax", ignore=shutil.ignore_patterns("__pycache__", "examples"))
    upgrade = "open(smooth.__file__, 'a').write('positive = lambda value: 2 * value')\n"
    assert answers(upgrade + "answer()", tmp_path) == [b"3.0"]
    assert answers("answer()", tmp_path) == answers("answer()", tmp_path) == [b"6.0"]
    assert len(list(tmp_path.glob("cache/*.program"))) == 2, "the third process reused the second's program"


def test_a_function_that_is_replaced_in_a_running_process_is_compiled_anew(tmp_path):
    assert answers("answer(); smooth.positive = lambda value: -value; answer()", tmp_path) == [b"3.0", b"-3.0"]


def test_a_stored_program_is_whole_even_if_jaxs_cache_has_it(tmp_path):
    code = """
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
for users_code in ("mine", "mine", "", ""):
    jax.clear_caches()
    answer(users_code)
"""
    assert answers(code, tmp_path) == [b"3.0"] * 4
    assert len(list(tmp_path.glob("cache/*.program"))) == 1


HOLD_S = 0.0


class Holds(tj.Controller):
    def decide(self, observation):
        return tj.Order(hold_s=HOLD_S)


@pytest.mark.slow
def test_a_constant_that_a_controller_reads_may_be_changed_between_runs(monkeypatch):
    visit = {"line": "A", "planned_start_s": networks.START, "sequence": 1, "arrival_s": networks.START}
    observation, held = tj.observe(networks.single_line(), [visit]), []
    for seconds in (0.0, 7.0):
        monkeypatch.setitem(globals(), "HOLD_S", seconds)
        days = networks.run(networks.single_line(), {"c": Holds()})
        held.append((days.trajectories["hold_s"].max(), tj.decide(Holds(), observation).hold_s))
    assert held == [(0, 0), (7, 7)]


def test_a_fingerprint_sees_closures_helpers_and_arrays_and_nothing_else():
    def made(gain, table):
        helper = jax.jit(lambda x: gain * x + table[0])
        return fingerprint([lambda x: helper(x)])

    assert made(1.0, np.zeros(3)) == made(1.0, np.zeros(3))
    assert len({made(1.0, np.zeros(3)), made(2.0, np.zeros(3)), made(1.0, np.ones(3))}) == 3
