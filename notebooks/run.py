"""Execute the notebooks with this Python: ``python notebooks/run.py [--save] [FILE ...]``."""

import argparse
import os
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError

HERE = Path(__file__).resolve().parent
SHARED_DATA = HERE.parents[1] / "shared" / "data"
SECONDS_PER_CELL = 600


def environment(empty: str, synthetic: bool) -> dict[str, str]:
    """The kernel's variables: figures inline, no progress bars, and where the data are."""
    env = {**os.environ, "MPLBACKEND": "module://matplotlib_inline.backend_inline"}
    env["TQDM_DISABLE"] = "1"
    if synthetic:
        # With no Rscript on the path, installed R packages are not found either.
        env |= dict.fromkeys(["MSMODELS_DATA", "MSMODELS_CACHE", "PATH"], empty)
    elif not env.get("MSMODELS_DATA") and SHARED_DATA.is_dir():
        env["MSMODELS_DATA"] = str(SHARED_DATA)
    elif env.get("MSMODELS_DATA"):
        env["MSMODELS_DATA"] = str(Path(env["MSMODELS_DATA"]).expanduser().resolve())
    return env


def execute(notebook: nbformat.NotebookNode, synthetic: bool) -> None:
    """Fill in the outputs. The kernel works in a temporary folder, so it leaves no files."""
    with tempfile.TemporaryDirectory() as folder:
        # With no kernels to look through, "python3" is this interpreter.
        kernel = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
        if os.name == "posix":
            kernel.transport, kernel.ip = "ipc", str(Path(folder, "kernel"))
        client = NotebookClient(
            notebook, kernel, timeout=SECONDS_PER_CELL, record_timing=False, coalesce_streams=True
        )
        client.execute(cwd=folder, env=environment(folder, synthetic), cleanup_kc=True)


def warnings_in(notebook: nbformat.NotebookNode) -> str:
    outputs = (output for cell in notebook.cells for output in cell.get("outputs", []))
    return "".join(output.text for output in outputs if output.get("name") == "stderr")


def run(path: Path, save: bool, synthetic: bool) -> bool:
    """Execute one notebook, and say whether it passed."""
    notebook = nbformat.read(path, as_version=4)
    try:
        execute(notebook, synthetic)
    except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
        print(error, file=sys.stderr)
        return False
    warned = warnings_in(notebook)
    print(warned, end="", file=sys.stderr)
    # Ours mean that an analysis is in doubt; any other would put a machine's paths in the file.
    if "MsmodelsWarning" in warned or (warned and save):
        return False
    if save:
        notebook.metadata["language_info"] = {"name": "python"}
        nbformat.write(notebook, path)
    return True


def main() -> int:
    parser = argparse.ArgumentParser(
        description="Execute the notebooks. An error or a warning from msmodels fails the run."
    )
    parser.add_argument("files", nargs="*", type=Path, help="notebooks to run (default: all)")
    parser.add_argument("--save", action="store_true", help="write the outputs into the files")
    parser.add_argument("--synthetic", action="store_true", help="run as if no real data were here")
    options = parser.parse_args()
    paths = options.files or sorted(HERE.glob("*.ipynb"))
    if not paths or not all(path.is_file() for path in paths):
        parser.error(f"no such notebook: {[str(path) for path in paths if not path.is_file()]}")
    failures = 0
    for path in paths:
        began = time.perf_counter()
        passed = run(path, options.save, options.synthetic)
        failures += not passed
        seconds = time.perf_counter() - began
        print(f"{'ok' if passed else 'FAILED':6} {path.name} ({seconds:.0f} s)", flush=True)
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
