"""Set up .venv on first use, then run the tests or any `windfuse` command.

python3 scripts/run.py demo
python3 scripts/run.py test [pytest options]          # without the tests that are marked slow
python3 scripts/run.py test --all [pytest options]
"""

import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
ENVIRONMENT = ROOT / ".venv"
PYTHON = ENVIRONMENT / ("Scripts" if os.name == "nt" else "bin") / "python"
# A process for each core, and so one thread for each process.
PARALLEL = ["-n", "logical", "--maxprocesses=8", "--dist=worksteal"]
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


def install(extra: str) -> None:
    """Install the project with one extra, unless that was done with today's pyproject.toml."""
    stamp = ENVIRONMENT / f"installed-{extra}"
    project = (ROOT / "pyproject.toml").read_bytes()
    if stamp.exists() and stamp.read_bytes() == project:
        return
    if not any(ENVIRONMENT.glob("installed-*")):
        venv.create(ENVIRONMENT, with_pip=True)
    if subprocess.call([PYTHON, "-m", "pip", "install", "-e", f".[{extra}]"], cwd=ROOT):
        sys.exit("The installation failed; pip gives the cause above.")
    stamp.write_bytes(project)


def pytest_options(arguments: "list[str]") -> "list[str]":
    """Leave out the slow tests, unless `arguments` hold --all. A later -m replaces this one."""
    selection = [] if "--all" in arguments else ["-m", "not slow"]
    return [*PARALLEL, *selection, *(each for each in arguments if each != "--all")]


if __name__ == "__main__":
    if sys.hexversion < 0x030B0000:
        sys.exit("windfuse_torch needs Python 3.11 or later.")
    if sys.argv[1:2] == ["test"]:
        install("test")
        options = pytest_options(sys.argv[2:])
        variables = os.environ | ONE_THREAD
        sys.exit(subprocess.call([PYTHON, "-m", "pytest", *options], cwd=ROOT, env=variables))
    install("eval")
    sys.exit(subprocess.call([PYTHON, "-m", "windfuse_torch", *sys.argv[1:]]))
