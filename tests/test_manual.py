"""Every command in the README and on the first page runs, from a wheel installed outside the checkout."""

import os
import re
import shlex
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# Page: the reports that its commands write.
PAGES = {"README.md": ("results/demo.html", "town.html"), "docs/start.md": ("report.html", "retimed/report.html")}


def commands(page):
    """Each shell line and each block of Python, as arguments."""
    for language, text in re.findall(r"^```(\w*)\n(.*?)^```", (ROOT / page).read_text(encoding="utf-8"), re.M | re.S):
        assert language in ("sh", "python"), "this block would go untested"
        yield from (
            [["python", "-c", text]]
            if language == "python"
            else (shlex.split(line, True) for line in text.splitlines())
        )


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """A new environment with the wheel. It sees this one's libraries, and not the checkout."""
    folder = tmp_path_factory.mktemp("installed")
    venv.create(folder / "venv")
    python, pip = folder / "venv" / "bin" / "python", [sys.executable, "-m", "pip", "--quiet"]
    subprocess.run([*pip, "wheel", "--no-deps", "--wheel-dir", folder, ROOT], check=True)
    (wheel,) = folder.glob("*.whl")
    subprocess.run(
        [*pip, "--python", python, "install", "--no-deps", "--no-index", "--ignore-installed", wheel], check=True
    )
    (packages,) = (folder / "venv").glob("lib/*/site-packages")
    (packages / "libraries.pth").write_text(sysconfig.get_path("purelib"))
    return folder / "venv"


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES)
def test_the_commands_run_and_end_in_reports(installed, tmp_path, page):
    environment = {key: value for key, value in os.environ.items() if key not in ("PYTHONPATH", "MAKEFLAGS")}
    environment["PATH"] = f"{installed / 'bin'}{os.pathsep}{environment['PATH']}"

    def run(*command):
        ended = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert ended.returncode == 0, (command, ended.stderr)
        return ended.stdout

    assert run("python", "-c", "import transitjax; print(transitjax.__file__)").startswith(str(installed))
    # The wheel stands in for make's own installing, and `make test` is only spelt out, since tests are what is running.
    make = ["make", "-f", ROOT / "Makefile", f"VENV={installed}", "-o", installed / "base", "-o", installed / "dev"]
    for command in commands(page):
        run(*([*make, *["--dry-run"] * (command[1] == "test"), *command[1:]] if command[0] == "make" else command))
    for report in PAGES[page]:
        assert "saves passengers" in (tmp_path / report).read_text(encoding="utf-8")


def test_links_between_pages_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\(([^:)#]+)[)#]", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), (page.name, target)
