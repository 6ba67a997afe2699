"""`make notebooks`: run each from an empty cache, and keep its outputs."""

import base64
import io
import os
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

FOLDER = Path(__file__).parent.parent / "notebooks"


def with_palette(png: str) -> str:
    """A plot has few colours, so a palette makes the stored picture several times smaller."""
    picture, stored = Image.open(io.BytesIO(base64.b64decode(png))), io.BytesIO()
    picture.convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE).save(stored, "png")
    return base64.b64encode(stored.getvalue()).decode()


def run(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as cache:
        os.environ.update(PCSG_CACHE=cache, NUMBA_CACHE_DIR=cache)
        resources = {"metadata": {"path": FOLDER}}
        NotebookClient(notebook, record_timing=False, resources=resources).execute()
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        # Progress leaves an empty display behind.
        cell.outputs = [each for each in cell.outputs if each.get("data") != {"text/plain": ""}]
        for data in (each.data for each in cell.outputs if "image/png" in each.get("data", {})):
            data["image/png"] = with_palette(data["image/png"])
    notebook.metadata.language_info = {"name": "python"}
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:] or sorted(FOLDER.glob("*.ipynb"))):
        began = time.perf_counter()
        run(path)
        print(f"{path.name}: {time.perf_counter() - began:.0f} s", flush=True)
