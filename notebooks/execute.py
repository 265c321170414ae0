"""Run the notebooks, and fail if one does. With --save, keep their outputs."""

import argparse
from pathlib import Path

import nbclient
import nbformat

FOLDER = Path(__file__).parent


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, default=sorted(FOLDER.glob("*.ipynb")))
    parser.add_argument("--save", action="store_true")
    options = parser.parse_args()
    for path in options.notebooks:
        print(f"Running {path.name}", flush=True)
        notebook = nbformat.read(path, as_version=4)
        resources = {"metadata": {"path": path.parent}}
        nbclient.NotebookClient(notebook, timeout=600, record_timing=False, resources=resources).execute()
        if options.save:
            nbformat.write(notebook, path)


if __name__ == "__main__":
    main()
