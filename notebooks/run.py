"""Execute the notebooks with this interpreter, and store their outputs in place."""

import argparse
import os
import re
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError

FOLDER = Path(__file__).resolve().parent
# Progress bars and notices of compiling tell only of the machine.
PASSING = re.compile(r"\r.*|^bayeskf: compiling.*\n", re.MULTILINE)


def tidy(notebook: nbformat.NotebookNode) -> None:
    """Remove the outputs that are no results."""
    for cell in (x for x in notebook.cells if x.cell_type == "code"):
        for output in cell.outputs:
            if output.get("name") == "stderr":
                output.text = PASSING.sub("", output.text)
        cell.outputs = [x for x in cell.outputs if x.get("name") != "stderr" or x.text.strip()]


def execute(path: Path, *, quick: bool) -> nbformat.NotebookNode:
    """Return the notebook with fresh outputs."""
    notebook = nbformat.read(path, as_version=4)
    environment = {key: value for key, value in os.environ.items() if key != "MPLBACKEND"}
    environment["BAYESKF_QUICK"] = str(int(quick))
    with tempfile.TemporaryDirectory() as private:
        # With no folder to search, "python3" is this interpreter and not one the user registered.
        specs = KernelSpecManager(kernel_dirs=[])
        # Over TCP the kernel warns, at every start, that it is not encrypted.
        sockets = {"transport": "ipc", "ip": f"{private}/kernel"} if os.name == "posix" else {}
        kernel = AsyncKernelManager(kernel_name="python3", kernel_spec_manager=specs, **sockets)
        client = NotebookClient(
            notebook,
            km=kernel,
            record_timing=False,
            coalesce_streams=True,
            store_widget_state=False,
        )
        return client.execute(cwd=str(path.parent), env=environment, cleanup_kc=True)


def run(path: Path, *, quick: bool, store: bool) -> bool:
    """Run one notebook; return whether it succeeded."""
    began = time.monotonic()
    try:
        notebook = execute(path, quick=quick)
    except CellExecutionError as error:
        print(f"{path.name} failed:\n{error}", file=sys.stderr, flush=True)
        return False
    if store:
        tidy(notebook)
        nbformat.write(notebook, path)
    print(f"{path.name}: {time.monotonic() - began:.0f} s", flush=True)
    return True


def main() -> int:
    """Run the notebooks, two at a time; return 1 if any failed."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="default: all")
    parser.add_argument("--quick", action="store_true", help="use few draws and replicates")
    parser.add_argument("--check", action="store_true", help="write nothing")
    arguments = parser.parse_args()
    each = partial(run, quick=arguments.quick, store=not arguments.check)
    with ProcessPoolExecutor(2) as pool:
        return int(
            not all([*pool.map(each, arguments.notebooks or sorted(FOLDER.glob("*.ipynb")))])
        )


if __name__ == "__main__":
    raise SystemExit(main())
