"""`make notebooks`: run each from an empty cache, and keep its outputs."""

import os
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parent.parent / "notebooks"


def run(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as cache:
        os.environ.update(PCSG_CACHE=cache, NUMBA_CACHE_DIR=cache)
        resources = {"metadata": {"path": FOLDER}}
        NotebookClient(notebook, record_timing=False, resources=resources).execute()
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        # Progress leaves an empty display behind.
        cell.outputs = [each for each in cell.outputs if each.get("data") != {"text/plain": ""}]
    notebook.metadata.language_info = {"name": "python"}
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:] or sorted(FOLDER.glob("*.ipynb"))):
        began = time.perf_counter()
        run(path)
        print(f"{path.name}: {time.perf_counter() - began:.0f} s", flush=True)
