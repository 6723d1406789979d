import os
from pathlib import Path

import pytest

import transitjax as tj
from tests.gtfs_feed import imported, small_feed, write_feed

SHARED = Path(__file__).parents[2] / "shared"


def pytest_configure(config):
    # Workers and subprocesses share compiled programs, apart from the user's own.
    os.environ.setdefault("TRANSITJAX_CACHE", str(config.rootpath / ".pytest_cache" / "compiled"))
    tj.configure(cores=2)


def pytest_collection_modifyitems(items):
    # The longest files first, so that the workers end together.
    items.sort(key=lambda item: item.path.name not in ("test_mpc.py", "test_service.py", "test_tune.py"))


@pytest.fixture(scope="session")
def shared():
    """Real feeds, records and scenarios that are kept outside the repository."""
    if not SHARED.is_dir():
        pytest.skip("the real data are not beside this checkout")
    return SHARED


@pytest.fixture
def cli(capsys):
    """Run a command in this process, and return its exit code, standard output and standard error."""
    from transitjax.cli import main

    def run(*arguments):
        with pytest.raises(SystemExit) as ended:
            main([str(argument) for argument in arguments])
        return (ended.value.code, *capsys.readouterr())

    return run


@pytest.fixture
def feed():
    return small_feed()


@pytest.fixture
def load(feed, tmp_path):
    return lambda *args, **options: imported(write_feed(feed, tmp_path / "feed.zip"), *args, **options)
