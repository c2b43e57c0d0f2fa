"""Execute the notebooks. One fails if it raises, prints a warning or shows a local path.

python scripts/run_notebooks.py                                   # all; no file changes
python scripts/run_notebooks.py --write notebooks/1_tour.ipynb    # one, saving its output
"""

import argparse
import os
import sys
import tempfile
import time
from pathlib import Path

try:
    import nbformat
    from nbclient import NotebookClient
    from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError
    from traitlets.config import Config
except ImportError:
    raise SystemExit('Running the notebooks needs: pip install ".[notebooks]"') from None

ROOT = Path(__file__).resolve().parents[1]
CELL_SECONDS = 600


def faults(notebook: nbformat.NotebookNode) -> list[str]:
    """What a reader should not find in the output."""
    places = [ROOT, Path(sys.prefix), Path.home(), Path(tempfile.gettempdir())]
    found = []
    for number, cell in enumerate(notebook.cells, 1):
        for output in cell.get("outputs", []):
            if output.get("name") == "stderr":
                found.append(f"cell {number} wrote to stderr: {output.text}")
            text = output.get("text") or output.get("data", {}).get("text/plain", "")
            if any(f"{place}{os.sep}" in text for place in places):
                found.append(f"cell {number} shows a local path: {text}")
    return found


def execute(path: Path, write: bool) -> list[str]:
    """Run one notebook on this checkout, in an empty folder, and return its faults."""
    notebook = nbformat.read(path, as_version=4)
    search = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    environment = {k: v for k, v in os.environ.items() if k != "MPLBACKEND"}
    with tempfile.TemporaryDirectory() as folder:
        config = Config()
        if os.name == "posix":  # Sockets in the folder, so that the kernel opens no port.
            config.KernelManager.update(transport="ipc", ip=f"{folder}/kernel")
        client = NotebookClient(
            notebook,
            config=config,
            timeout=CELL_SECONDS,
            record_timing=False,
            coalesce_streams=True,
        )
        try:
            client.execute(cwd=folder, env=environment | {"PYTHONPATH": search})
        except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
            return [str(error)]
    found = faults(notebook)
    if write and not found:
        nbformat.write(notebook, path)
    return found


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("notebooks", nargs="*", type=Path, help="by default, all in notebooks/")
    parser.add_argument("--write", action="store_true", help="save the output of those that pass")
    args = parser.parse_args()
    paths = args.notebooks or sorted((ROOT / "notebooks").glob("*.ipynb"))
    if not paths or not all(path.is_file() for path in paths):
        parser.error(f"no such notebook: {' '.join(str(p) for p in paths if not p.is_file())}")
    failed = False
    for path in paths:
        start = time.perf_counter()
        found = execute(path, args.write)
        verdict = "FAILED" if found else "ok"
        print(f"{path.name}: {verdict} in {time.perf_counter() - start:.0f} s", flush=True)
        for fault in found:
            print(fault)
        failed |= bool(found)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
