"""Each notebook runs in a real kernel, with its cell of sizes replaced by a small one."""

from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]
PRELUDE = f"import sys; sys.path.insert(0, {str(ROOT)!r}); from tests.networks import *\n"
SMALL = {
    "monte-carlo": (
        "scenario, controllers, replications = two_lines(), ['none', 'fastest'], DAYS",
        "assert result.summary()['fastest']['change_pct'].mean < 0",
    ),
    "tuning": (
        "scenario, controller, steps, replications = two_lines(), 'forward-headway', 3, DAYS",
        "assert tuning.improved",
    ),
    "solver-speed": (
        "scenario, problems, driver = single_line(), 64, tj.EvenHeadway()\n"
        "names = ['lbfgsb, batched', 'SciPy, exact gradients']",
        "assert table['improvement_pct'].min() >= 99.5",
    ),
}


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_it_runs_and_draws(path):
    notebook = nbformat.read(path, as_version=4)
    sizes, check = SMALL[path.stem]
    (cell,) = (cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", []))
    cell.source = PRELUDE + sizes
    notebook.cells.append(nbformat.v4.new_code_cell(check))
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": path.parent}}).execute()
    assert any("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))
