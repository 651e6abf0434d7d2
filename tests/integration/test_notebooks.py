"""Execute the notebooks, offline."""

import os
from pathlib import Path

import nbformat
import pytest
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient

NOTEBOOKS = Path(__file__).parents[2] / "notebooks"
# What each one's text promises that the reader will see.
EXPECTED = {
    "1-first-steps": ["1 scene done", "4 ships, 3 with a wake"],
    "2-inside-the-solver": ["auto: 0 false wakes"],
    "3-archive-on-a-cluster": ["4 scenes done, 1 failed", "4 skipped"],
    "4-catalogue-and-ais": ["244000005", "unmatched"],
}


def execute(notebook, folder):
    # With no folders to search, the only kernel is this Python's.
    kernels = KernelSpecManager(kernel_dirs=[])
    manager = AsyncKernelManager(kernel_name="python3", kernel_spec_manager=kernels)
    ours = ("MPLBACKEND", "SCRATCH_BUCKET", "DASK_GATEWAY__ADDRESS")
    environment = {name: value for name, value in os.environ.items() if name not in ours}
    environment |= {"TMPDIR": str(folder), "IPYTHONDIR": str(folder)}
    client = NotebookClient(notebook, km=manager, timeout=600, startup_timeout=300)
    client.execute(cwd=folder, env=environment, cleanup_kc=True)
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


@pytest.mark.parametrize("path", sorted(NOTEBOOKS.glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_and_shows_what_it_says(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells)

    outputs = execute(notebook, tmp_path)

    text = "".join(output.get("text") or output["data"].get("text/plain", "") for output in outputs)
    assert [phrase for phrase in EXPECTED[path.stem] if phrase not in text] == []
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert "Warning" not in text
