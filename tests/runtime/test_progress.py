"""Where a progress bar appears unasked."""

import importlib

import nbformat
import pytest
from nbclient import NotebookClient

from gpytorch_het.runtime.progress import progress_bar


def test_a_script_that_has_imported_a_kernel_shows_no_bar(capsys):
    importlib.import_module("ipykernel.zmqshell")
    with progress_bar(3, "runs") as bar:
        assert bar.disable


@pytest.mark.slow
def test_a_notebook_shows_a_bar():
    code = (
        "from gpytorch_het.runtime.progress import progress_bar\n"
        "with progress_bar(3, 'runs') as bar:\n"
        "    print(bar.disable)"
    )
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])
    NotebookClient(notebook).execute()
    assert notebook.cells[0].outputs[0].text == "False\n"
