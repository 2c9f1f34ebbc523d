"""Set up .venv on first use, then run the tests or any `windfuse` command.

python3 scripts/run.py demo
python3 scripts/run.py test [pytest options]
"""

import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
ENVIRONMENT = ROOT / ".venv"
PYTHON = ENVIRONMENT / ("Scripts" if os.name == "nt" else "bin") / "python"


def install(extra: str) -> None:
    stamp, project = ENVIRONMENT / f"installed-{extra}", (ROOT / "pyproject.toml").read_bytes()
    if stamp.exists() and stamp.read_bytes() == project:
        return
    if not any(ENVIRONMENT.glob("installed-*")):
        venv.create(ENVIRONMENT, with_pip=True)
    if subprocess.call([PYTHON, "-m", "pip", "install", "-e", f".[{extra}]"], cwd=ROOT):
        sys.exit("The installation failed; pip gives the cause above.")
    stamp.write_bytes(project)


if __name__ == "__main__":
    if sys.hexversion < 0x030B0000:
        sys.exit("windfuse_torch needs Python 3.11 or later.")
    if sys.argv[1:2] == ["test"]:
        install("test")
        # A process for each core, and so one thread for each process.
        command = PYTHON, "-m", "pytest", "-n", "logical", "--maxprocesses=8", "--dist=worksteal"
        one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        sys.exit(subprocess.call([*command, *sys.argv[2:]], cwd=ROOT, env=one_thread))
    install("eval")
    sys.exit(subprocess.call([PYTHON, "-m", "windfuse_torch", *sys.argv[1:]]))
