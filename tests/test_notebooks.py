"""The notebooks are stored as they ran, and still run."""

import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def assert_ran_cleanly(notebook):
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    outputs = [output for cell in cells for output in cell.outputs]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any(output.output_type == "error" or output.get("name") == "stderr" for output in outputs)
    assert not any(re.search(r"(^|\s)/\w+/", output.get("text", "")) for output in outputs), "a machine's path"


@each_notebook
def test_it_is_stored_with_its_outputs(path):
    assert_ran_cleanly(nbformat.read(path, as_version=4))


@pytest.mark.slow
@each_notebook
def test_it_runs(path):
    notebook = nbformat.read(path, as_version=4)
    assert_ran_cleanly(NotebookClient(notebook, timeout=900, resources={"metadata": {"path": path.parent}}).execute())
