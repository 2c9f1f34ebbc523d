"""Install the last commit into new environments, and run the main jobs in each.

.venv/bin/python scripts/run_versions.py                  # all of them
.venv/bin/python scripts/run_versions.py newest lowest    # as .ci/run does
.venv/bin/python scripts/run_versions.py 3.13 -- tests    # after --, what pytest is to run instead

A Python, such as 3.13, gets the newest libraries that pyproject.toml allows, and `newest` is the
newest Python that it lists. `lowest` is the oldest one, with the lower end of each declared range.
On Linux an environment takes about 7 GB, most of it torch's CUDA libraries, which uv caches.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path
from tempfile import TemporaryDirectory

ROOT = Path(__file__).resolve().parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
PYTHONS = [
    classifier.rpartition(" ")[2]
    for classifier in PROJECT["classifiers"]
    if classifier.startswith("Programming Language :: Python :: 3.")
]
EXTRAS = [name for name in PROJECT["optional-dependencies"] if name != "test"]
TEST_TOOLS = ["hypothesis", "pylops", "pytest", "pytest-xdist"]
MAIN_JOBS = ["-n", "logical", "--maxprocesses=4", "--dist=worksteal", "tests/test_main_jobs.py"]
DOWNLOAD_ATTEMPTS = 3
UV = [sys.executable, "-m", "uv", "--quiet"]
VARIABLES = {"UV_HTTP_TIMEOUT": "180", "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


def set_up(*command: str | Path) -> None:
    """Run a step of the installation. It downloads, so a failure is tried again."""
    for _ in range(DOWNLOAD_ATTEMPTS):
        if subprocess.call(command, cwd=ROOT) == 0:
            return
    raise subprocess.CalledProcessError(1, " ".join(map(str, command)))


def interpreter(version: str, folder: Path) -> str | Path:
    """Return a Python for uv: conda-forge's, or else the version, which uv finds or fetches."""
    if version == f"{sys.version_info.major}.{sys.version_info.minor}":
        return sys.executable
    if os.name == "posix" and shutil.which("micromamba"):
        options = "--quiet", "--yes", "--channel", "conda-forge", "--prefix", str(folder)
        set_up("micromamba", "create", *options, f"python={version}")
        return folder / "bin" / "python"
    return version


def install(name: str, folder: Path) -> Path:
    """Build the environment `name` in `folder`, and return its Python."""
    version = {"lowest": PYTHONS[0], "newest": PYTHONS[-1]}.get(name, name)
    environment = folder / "venv"
    set_up(*UV, "venv", "--python", interpreter(version, folder / "python"), environment)
    python = environment / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    pip_install = [*UV, "pip", "install", "--python", str(python)]
    if name == "lowest":
        extras = [f"--extra={extra}" for extra in EXTRAS]
        set_up(*pip_install, "--resolution=lowest-direct", "-r", "pyproject.toml", *extras)
    # uv keeps the versions that are installed already.
    requirement = f"{PROJECT['name']}[{','.join(EXTRAS)}] @ git+{ROOT.as_uri()}"
    set_up(*pip_install, requirement, *TEST_TOOLS)
    return python


def passes(name: str, pytest_arguments: list[str]) -> bool:
    """Build one environment, say what it holds, and run pytest in it."""
    with TemporaryDirectory() as folder:
        try:
            python = install(name, Path(folder))
        except subprocess.CalledProcessError as error:
            print(f"{name}: could not run {error.cmd}", file=sys.stderr)
            return False
        installed = subprocess.check_output([*UV, "pip", "freeze", "--python", python])
        pins = installed.decode().split()
        declared = str([PROJECT["dependencies"], PROJECT["optional-dependencies"]])
        shown = [pin for pin in pins if f"'{pin.partition('==')[0]}>=" in declared]
        print(f"{name}: {' '.join(shown)}", flush=True)
        return subprocess.call([python, "-m", "pytest", *pytest_arguments], cwd=ROOT) == 0


def main(arguments: list[str]) -> None:
    end = arguments.index("--") if "--" in arguments else len(arguments)
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    known = [*PYTHONS, "newest", "lowest"]
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(known))
    names = parser.parse_args(arguments[:end]).names or [*PYTHONS, "lowest"]
    if unknown := [name for name in names if name not in known]:
        parser.error(f"no environment {unknown[0]!r}; choose from {', '.join(known)}")
    os.environ.update(VARIABLES | dict(os.environ))
    # Without bytecode, each job would compile all of torch again.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    pytest_arguments = arguments[end + 1 :] or MAIN_JOBS
    if failed := [name for name in names if not passes(name, pytest_arguments)]:
        sys.exit(f"Failed on: {', '.join(failed)}")


if __name__ == "__main__":
    main(sys.argv[1:])
