"""Run a task in an environment of its own, which is made on first use. Needs only Python 3.11 or later.

python run.py example             fit the digits, and compare with scikit-learn
python run.py test [pytest args]  run the tests
python run.py quick               run a part of them, for another Python and so another JAX
python run.py lint                run ruff and mypy
python run.py docs                build the manual into site/, and run the notebooks
python run.py bench [args]        run the benchmarks
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent

PYTEST = "-m pytest -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder"
# The examples of the manual reach every feature. The others test what depends most on the version of JAX.
QUICK = "tests/test_docs.py tests/test_kernel.py tests/test_eager.py tests/test_habits.py tests/test_public.py"

# For each task: its extra in pyproject.toml, and the arguments of Python for each of its commands.
TASKS = {
    "example": ("examples", ["examples/digits.py"]),
    "test": ("test", [PYTEST]),
    "quick": ("test", [f"{PYTEST} {QUICK}"]),
    "lint": ("lint", ["-m ruff check", "-m ruff format --check", "-m mypy"]),
    "docs": ("docs", ["-m mkdocs build --strict", "notebooks/execute.py"]),
    "bench": ("bench", ["-m bench"]),
}


def environment(name: str, extra: str) -> Path:
    """The Python of `.venv-<name>`, with this clone and the extra installed."""
    home = ROOT / f".venv-{name}"
    python = home / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    # Written last, so that an interrupted installation is repeated. An editable one depends on the clone's path.
    stamp = home / "installed"
    wanted = hashlib.sha256(os.fsencode(ROOT) + (ROOT / "pyproject.toml").read_bytes()).hexdigest()
    if not (python.exists() and stamp.exists() and stamp.read_text() == wanted):
        print(f"Installing jaxqn[{extra}] into {home.name}", file=sys.stderr, flush=True)
        venv.create(home, clear=True, symlinks=os.name != "nt", with_pip=True)
        install = [python, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
        subprocess.run([*install, "--editable", f"{ROOT}[{extra}]"], check=True)
        stamp.write_text(wanted)
    return python


def main(name: str = "", *arguments: str) -> int:
    if name not in TASKS or (arguments and name in ("example", "lint", "docs")):
        print(__doc__)
        return 0 if name in ("-h", "--help") else 2
    extra, commands = TASKS[name]
    try:
        python = environment(name, extra)
        for command in commands:
            subprocess.run([python, *command.split(), *arguments], cwd=ROOT, check=True)
    except subprocess.CalledProcessError as error:
        return error.returncode
    return 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
