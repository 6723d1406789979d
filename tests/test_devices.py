"""The GPU's form of the program, run on the CPU; and which device a run takes."""

import re
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import transitjax as tj
from tests import networks, service, test_service
from tests.test_batch import assert_same_days
from transitjax.execution import devices, gradient, layout
from transitjax.execution.devices import Place
from transitjax.numerics.forms import Form
from transitjax.simulator.setting import Setting

pytestmark = pytest.mark.filterwarnings("ignore:.*still waiting after the last bus")


def force_gpu_form(monkeypatch, cards=1):
    for module in (layout, gradient):
        monkeypatch.setattr(module, "choose_place", lambda *_, **__: Place(Form.GPU, devices.cpus()[:cards]))


@pytest.mark.slow
def test_the_gpus_form_gives_the_same_days_in_batches_that_fit_its_memory(monkeypatch):
    scenario = service.network()
    on_cpu = test_service.run(scenario, "even-headway")
    force_gpu_form(monkeypatch, cards=2)
    monkeypatch.setattr(devices, "_UNKNOWN_BYTES", 2**20)
    finished = []
    on_gpu = networks.run(scenario, ["even-headway"], progress=lambda _, days: finished.append(days))
    assert_same_days(on_gpu, on_cpu)
    assert len(finished) > 2 and (on_gpu.runs["even-headway"].device, on_cpu.runs["rule"].device) == ("gpu", "cpu")


@pytest.mark.slow
@pytest.mark.parametrize("spec", ["mpc", "mpc-terminal"])
def test_the_gpus_form_of_an_optimiser_gives_the_same_days(monkeypatch, spec):
    """Rounding can end a solve a step sooner, and the rest of the day then differs a little.

    Changing one weight in its last digit moves these days by 0.2% on average, and by up to 1%.
    """
    on_cpu = [networks.run(networks.two_lines(), [spec], noise=noise) for noise in (False, True)]
    force_gpu_form(monkeypatch)
    on_gpu = [networks.run(networks.two_lines(), [spec], noise=noise) for noise in (False, True)]
    np.testing.assert_allclose(on_gpu[0].daily(spec), on_cpu[0].daily(spec), rtol=2e-3)
    np.testing.assert_allclose(on_gpu[1].daily(spec), on_cpu[1].daily(spec), rtol=2e-2)
    assert on_gpu[1].daily(spec).mean() == pytest.approx(on_cpu[1].daily(spec).mean(), rel=1e-3)


@pytest.mark.slow
def test_the_gpus_form_gives_the_same_gradients(monkeypatch):
    setting, levers = Setting.of(networks.single_line()), gradient.Levers({"slack_s": 20.0}, {})

    def found():
        scores, slopes, _ = gradient.score_gradients(
            setting, tj.ForwardHeadway(), levers, seed=0, first=0, replications=8
        )
        return scores, slopes.controller["slack_s"]

    on_cpu = found()
    force_gpu_form(monkeypatch)
    np.testing.assert_allclose(found(), on_cpu, rtol=2e-3)


@pytest.mark.parametrize("spec", ["mpc", "mpc-terminal"])
@pytest.mark.slow
def test_simulate_takes_the_form_of_the_platform_that_it_is_lowered_for(spec):
    def days(network, keys):
        return jax.vmap(lambda key: tj.simulate(network, spec, key))(keys)

    traced = jax.jit(days).trace(tj.Network.of(networks.two_lines()), jax.random.split(jax.random.key(0), 4))
    for_gpu, for_cpu = (traced.lower(lowering_platforms=(name,)).as_text() for name in ("cuda", "cpu"))
    # Two loops are the day's, in stretches, and one is the solver's.
    assert for_gpu.count("stablehlo.while") == 3 < for_cpu.count("stablehlo.while")
    assert not any("callback" in target for target in re.findall(r"custom_call @(\w+)", for_gpu))


def test_auto_leaves_small_runs_on_the_cpu(monkeypatch, caplog):
    monkeypatch.setattr(devices, "gpus", lambda: (SimpleNamespace(device_kind="A card"),))
    caplog.set_level("INFO", "transitjax")
    runs = {(32, 1500, True): "cpu", (32, 11_000, False): "cpu", (32_768, 11_000, False): "gpu"}
    for (days, events, solves), name in runs.items():
        assert devices.choose_place("auto", days=days, events=events, solves=solves).name == name
    assert devices.choose_place("gpu", days=1, events=1, solves=False).name == "gpu"
    assert caplog.messages[1:3] == ["running on the CPU", "running on the GPU (A card)"]


@pytest.mark.parametrize(
    ("bytes_per_day", "days", "batch_size"), [(10**5, 100, 112), (10**7, 1000, 384), (10**12, 9, 1)]
)
def test_a_batch_fits_the_cards_memory(bytes_per_day, days, batch_size):
    card = SimpleNamespace(memory_stats=lambda: {"bytes_limit": 8 * 10**9})
    assert devices.days_at_once_on_gpu(Place(Form.GPU, (card,)), days, bytes_per_day) == batch_size


@pytest.mark.parametrize(
    "command",
    [["compare"], ["tune", "-c", "linear", "--out", "x.toml"], ["retime", "--out", "x"]],
)
def test_asking_for_a_gpu_where_there_is_none_is_one_clear_error(cli, monkeypatch, tmp_path, command):
    monkeypatch.setattr(devices, "gpus", tuple)
    monkeypatch.chdir(tmp_path)
    code, out, err = cli(command[0], "town", *command[1:], "--device", "gpu")
    assert code and not out and not list(tmp_path.iterdir())
    assert len(err.strip().splitlines()) == 1 and "JAX finds none" in err and "transitjax[cuda]" in err


def test_a_race_on_a_gpu_that_is_not_there_is_refused_before_it_starts(monkeypatch):
    monkeypatch.setattr(devices, "gpus", tuple)
    with pytest.raises(tj.InputError, match="JAX finds none"):
        tj.benchmark_solvers("no such scenario", device="gpu")


def test_the_command_says_which_device_it_took(cli, tmp_path):
    tj.save_scenario(networks.single_line(), tmp_path)
    _, out, err = cli("compare", tmp_path, "-c", "none", "-c", "fastest", "-n", 64, "--chunk", 64, "--json")
    assert err.count("running on the CPU") == 1 and out.count('"device": "cpu"') == 2
