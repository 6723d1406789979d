"""Sweeps on a real Dask cluster, started on loopback with the commands that the docs give."""

import os
import re
import shutil
import socket
import subprocess
import sys

import polars as pl
import pytest

import transitjax as tj
from tests.studies import CHUNKS, assert_same_results, chunks, write_study
from transitjax.study.sweep import cluster
from transitjax.study.sweep import folder as sweep_folder

distributed = pytest.importorskip("distributed")

LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


def closed_port():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        return unused.getsockname()[1]


class Cluster:
    def __init__(self, folder):
        self.folder, self.processes, port = folder, [], closed_port()
        self.address = f"tcp://127.0.0.1:{port}"
        self.scheduler = self._start("scheduler", "--port", str(port))

    def add_worker(self):
        return self._start("worker", self.address, "--nthreads", "1", "--no-nanny", "--local-directory", ".")

    def _start(self, *arguments):
        # As many devices as the tests have, so that results agree to the last bit.
        environment = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=2"}
        command = [sys.executable, "-m", "dask", *arguments, *LOOPBACK]
        self.processes.append(subprocess.Popen(command, cwd=self.folder, env=environment))
        return self.processes[-1]


@pytest.fixture
def dask(tmp_path_factory):
    started = Cluster(tmp_path_factory.mktemp("cluster"))
    try:
        with distributed.Client(started.address, timeout=120, set_as_default=False) as started.client:
            yield started
    finally:
        for process in started.processes:
            process.kill()
            process.wait()


@pytest.mark.filterwarnings("error:waiting")
@pytest.mark.slow
def test_two_workers_one_killed_equals_a_local_sweep(dask, tmp_path, cli, monkeypatch):
    study = write_study(tmp_path / "inputs")
    tj.sweep(study, tmp_path / "local")
    with monkeypatch.context() as patch:
        patch.setattr(cluster, "PATIENCE_S", 0)
        # The warning is an error in this test, so it ends the wait.
        with pytest.raises(tj.InputError, match=f"start them with `dask worker {dask.address}`"):
            tj.sweep(study, tmp_path / "out", scheduler=dask.address)
    workers = {worker.pid: worker for worker in (dask.add_worker(), dask.add_worker())}
    dask.client.wait_for_workers(2, timeout=120)
    pids, killed = dask.client.run(os.getpid), []

    def interfere(done, total):
        # Workers get everything from the scheduler, so they do without the files.
        shutil.rmtree(tmp_path / "inputs", ignore_errors=True)
        busy = [address for address, tasks in dask.client.processing().items() if tasks]
        if done >= 3 and busy and not killed:
            workers[pids[busy[0]]].kill()
            killed.append(done)

    tj.sweep(study, tmp_path / "out", scheduler=dask.address, progress=interfere)
    assert killed and killed[0] < CHUNKS / 2 and len(dask.client.nthreads()) == 1
    assert_same_results(tmp_path / "out", tmp_path / "local")

    # The survivor serves for more checks, which saves starting and warming up another cluster.
    study = write_study(tmp_path / "inputs")
    with monkeypatch.context() as patch:
        patch.setattr(sweep_folder, "software", lambda: {"transitjax": "99"})
        code, _, error = cli("sweep", study, "--out", tmp_path / "newer", "--scheduler", dask.address)
    assert code == 2 and "a worker has transitjax" in error and not chunks(tmp_path / "newer")

    def break_worker():
        from transitjax.study.sweep import chunks

        def run_chunk(_):
            chunks.run_chunk = real
            raise ConnectionResetError("its own fault")

        real, chunks.run_chunk = chunks.run_chunk, run_chunk

    dask.client.run(break_worker)
    code, _, error = cli("sweep", study, "--out", tmp_path / "broken", "--scheduler", dask.address)
    assert code == 2 and re.search("worker at tcp.* failed with ConnectionResetError: its own fault", error)

    def limit_memory(limit, dask_worker):
        dask_worker.memory_manager.memory_limit = limit

    dask.client.run(limit_memory, 10**6)
    with monkeypatch.context() as patch, pytest.raises(tj.InputError, match="every worker is paused for lack of mem"):
        patch.setattr(cluster, "PATIENCE_S", 0)
        tj.sweep(study, tmp_path / "paused", scheduler=dask.address)
    dask.client.run(limit_memory, 10**11)

    def lose_scheduler(done, total):
        if done == 3:
            dask.client.close()
            dask.scheduler.kill()

    monkeypatch.setattr(cluster, "CONNECT_TIMEOUT_S", 3)
    with pytest.raises(tj.InputError, match=rf"scheduler at .* was lost.* of {CHUNKS} chunks are kept"):
        tj.sweep(study, tmp_path / "lost", scheduler=dask.address, progress=lose_scheduler)
    assert 3 <= len(chunks(tmp_path / "lost")) < CHUNKS


def test_an_unreachable_scheduler_keeps_the_finished_chunks(tmp_path, cli, monkeypatch):
    def interrupt(done, total):
        if done == 2:
            raise KeyboardInterrupt

    study, out = write_study(tmp_path), tmp_path / "out"
    with pytest.raises(KeyboardInterrupt):
        tj.sweep(study, out, progress=interrupt)
    before, address = chunks(out), f"127.0.0.1:{closed_port()}"
    monkeypatch.setattr(cluster, "CONNECT_TIMEOUT_S", 0.3)
    code, _, error = cli("sweep", study, "--out", out, "--scheduler", address)
    assert (
        code == 2 and f"no Dask scheduler answers at {address}" in error and f"2 of {CHUNKS} chunks are kept" in error
    )
    study.write_text(study.read_text().replace("seed = 7", "seed = 8"))
    assert cli("sweep", study, "--out", out, "--scheduler", address, "--overwrite")[0] == 2
    assert chunks(out) == before and len(before) == 2


@pytest.mark.parametrize("address", ["", "127.0.0.1", "http://127.0.0.1:1/status", "127.0.0.1:99999"])
def test_a_mistyped_address_is_refused(tmp_path, cli, address):
    code, _, error = cli("sweep", write_study(tmp_path), "--out", tmp_path / "out", "--scheduler", address)
    assert code == 2 and "tcp://HOST:8786" in error and not (tmp_path / "out").exists()


OWN_SWEEP = """
import sys
import jax.numpy as jnp
import transitjax as tj

class Pause(tj.Controller):
    seconds: float

    def initial_memory(self, network):
        return jnp.zeros(())

    def decide_with_memory(self, observation, memory):
        return tj.Order(hold_s=self.seconds + 0 * memory), memory + 1

tj.configure(cores=2)
for out, scheduler in (("there", sys.argv[1]), ("here", None)):
    tj.sweep("study.toml", out, controllers={"pause": Pause(7.0)}, scheduler=scheduler)
"""


@pytest.mark.slow
def test_a_class_that_only_the_script_has_runs_on_a_worker(dask, tmp_path):
    dask.add_worker()
    write_study(tmp_path, 'scenario = "network"\nformat = 1\nreplications = 4\ncontrollers = ["none"]\n')
    subprocess.run([sys.executable, "-c", OWN_SWEEP, dask.address], cwd=tmp_path, check=True, timeout=600)
    assert_same_results(tmp_path / "there", tmp_path / "here")
    days = pl.read_parquet(tmp_path / "there" / "replications.parquet")
    assert days.filter(controller="pause")["holding_s"].min() > 7
