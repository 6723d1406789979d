"""Every command in the README and in the two walk-throughs runs, from a wheel installed outside the checkout."""

import itertools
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
PAGES = {
    "README.md": ("results/demo.html", "town.html"),
    "docs/start.md": ("report.html", "remedies/report.html", "retimed/report.html"),
    "docs/research.md": (),
}
"""The reports that each page's commands write."""


def steps(page):
    """Each block of commands or of Python, as lists of arguments, with what the page says that it prints."""
    blocks = re.findall(r"^```(\w*)\n(.*?)^```", (ROOT / page).read_text(encoding="utf-8"), re.M | re.S)
    for (language, text), (next_language, next_text) in itertools.pairwise([*blocks, ("", "")]):
        assert language in ("sh", "python", "text"), "this block would go untested"
        shown = next_text if next_language == "text" else ""
        if language == "python":
            yield [["python", "-c", text]], shown
        elif language == "sh":
            yield [shlex.split(line, True) for line in text.splitlines()], shown


def wording(text):
    """Without figures, which differ a little between machines, and without the layout."""
    return " ".join(re.sub(r"[-+]?\d[\d,.]*", "#", text).split())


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
def test_the_commands_run_and_print_what_the_page_shows(installed, tmp_path, page):
    environment = {key: value for key, value in os.environ.items() if key not in ("PYTHONPATH", "MAKEFLAGS")}
    environment["PATH"] = f"{installed / 'bin'}{os.pathsep}{environment['PATH']}"

    def run(*command):
        ended = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert ended.returncode == 0, (command, ended.stderr)
        return ended.stdout + ended.stderr

    assert run("python", "-c", "import transitjax; print(transitjax.__file__)").startswith(str(installed))
    # The wheel stands in for make's own installing, and `make test` is only spelt out, since tests are what is running.
    make = ["make", "-f", ROOT / "Makefile", f"VENV={installed}", "-o", installed / "base", "-o", installed / "dev"]
    for commands, shown in steps(page):
        printed = ""
        for name, *arguments in commands:
            printed += run(
                *([*make, *["--dry-run"] * (arguments[0] == "test")] if name == "make" else [name]), *arguments
            )
        for piece in re.split(r"\n|\.\.\.", shown):
            assert wording(piece) in wording(printed), (commands, printed)
    for report in PAGES[page]:
        assert "saves passengers" in (tmp_path / report).read_text(encoding="utf-8")


def test_links_between_pages_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\(([^:)#]+)[)#]", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), (page.name, target)
