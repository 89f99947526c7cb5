"""Execute notebooks at full size, and store their outputs in place.

python scripts/run_notebooks.py [NOTEBOOK ...]    # by default, all of them
"""

import os
import re
import shutil
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from traitlets.config import Config

ROOT = Path(__file__).resolve().parents[1]
# A warning starts with the file that raised it, and ends with a line of that file.
_WARNING = re.compile(r"^.+\.py:\d+: (\w*Warning: .*\n)(?:  .*\n)?", re.MULTILINE)
# A progress bar is wiped by a carriage return, or left by moving the cursor up.
_OVERWRITTEN = re.compile(r".*(\r|\x1b\[A)")


def copy_examples(folder: Path) -> None:
    """Copy what an example may read, so that what it writes stays out of the checkout."""
    for name in ("benchmarks", "docs", "models", "notebooks"):
        shutil.copytree(ROOT / name, folder / name)


def tidy(text: str) -> str:
    """Keep standard error's messages and warnings, without progress bars or source paths."""
    lines = (_OVERWRITTEN.sub("", line) for line in text.split("\n"))
    return _WARNING.sub(r"\1", "".join(f"{line}\n" for line in lines if line.strip()))


def local_paths(notebook: nbformat.NotebookNode) -> list[str]:
    """Find the text outputs that name a folder of this machine."""
    folders = [ROOT, Path.home(), sys.prefix, tempfile.gettempdir(), os.environ.get("BAYESJM_CTN0094")]
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    texts = [output.get("text") or output.get("data", {}).get("text/plain", "") for output in outputs]
    return [text for text in texts if any(f"{folder}{os.sep}" in text for folder in folders if folder)]


def run(path: Path) -> None:
    """Execute one notebook, and overwrite it only if all went well."""
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        copy_examples(Path(folder))
        resources = {"metadata": {"path": Path(folder, "notebooks")}}
        # Where it can, the kernel listens on files and not on a port.
        config = Config({"KernelManager": {"transport": "ipc", "ip": str(Path(folder, "kernel"))}})
        NotebookClient(
            notebook,
            kernel_name="python3",
            record_timing=False,
            resources=resources,
            config=config if os.name == "posix" else Config(),
        ).execute()
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = _merged_streams(cell.outputs)
    if found := local_paths(notebook):
        sys.exit(f"{path.name} shows a path of this machine, so it was not stored:\n{found[0]}")
    notebook.metadata.pop("widgets", None)
    nbformat.write(notebook, path)


def _merged_streams(outputs: list[nbformat.NotebookNode]) -> list[nbformat.NotebookNode]:
    """Gather standard error, which arrives in arbitrary pieces, ahead of a cell's other outputs."""
    errors = tidy("".join(output.text for output in outputs if output.get("name") == "stderr"))
    head = [nbformat.v4.new_output("stream", name="stderr", text=errors)] if errors else []
    return head + [output for output in outputs if output.get("name") != "stderr"]


if __name__ == "__main__":
    os.environ.pop("BAYESJM_QUICK", None)
    for each in [Path(name) for name in sys.argv[1:]] or sorted(ROOT.glob("notebooks/*.ipynb")):
        print(f"Running {each.name}", file=sys.stderr, flush=True)
        run(each)
