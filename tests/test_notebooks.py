import os

import nbclient
import nbformat
import pytest
from helpers import ROOT

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def figures(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return sum("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_it_runs_and_is_saved_with_its_figures(path):
    notebook = nbformat.read(path, as_version=4)
    saved = figures(notebook)
    quickly = "import quick; quick.leave_out('merging', 'saddles', 'diagnosis')"
    notebook.cells.insert(0, nbformat.v4.new_code_cell(quickly))
    environment = {k: v for k, v in os.environ.items() if k != "MPLBACKEND"}
    client = nbclient.NotebookClient(notebook, timeout=600)
    client.execute(env=environment | {"PYTHONPATH": f"{ROOT}{os.pathsep}{ROOT / 'tests'}"})
    assert figures(notebook) == saved > 0
    assert path.stat().st_size < 250_000
