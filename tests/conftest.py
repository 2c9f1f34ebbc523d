import logging
import os
import tempfile
from typing import NamedTuple

import pytest
import torch
from hypothesis import HealthCheck, settings

from windfuse_torch.cli.main import main
from windfuse_torch.metrics import words

settings.register_profile(
    "quick",
    max_examples=15,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("quick")
collect_ignore = ["sparse/kernel_cases.py"]  # test_kernels.py runs it.


def pytest_configure(config):
    """Where no bytecode is kept, each process that a test starts would compile all of torch."""
    if os.environ.pop("PYTHONDONTWRITEBYTECODE", None):
        folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        config.add_cleanup(folder.cleanup)
        os.environ["PYTHONPYCACHEPREFIX"] = folder.name


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    """What the tests compile stays out of the user's cache."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def _without_whisper(monkeypatch):
    """With the extra asr, a sweep would download it. One in another process needs asr=null."""
    monkeypatch.setattr(words, "is_installed", lambda: False)


@pytest.fixture(params=["cpu", *(["cuda"] if torch.cuda.is_available() else [])])
def device(request, monkeypatch):
    if request.param == "cuda":  # The tolerances are those of float32.
        monkeypatch.setattr(torch.backends.cudnn, "allow_tf32", False)
    return torch.device(request.param)


class Run(NamedTuple):
    status: int
    out: str
    err: str

    def assert_refused(self, *phrases):
        assert self.status != 0
        assert len(self.err.strip().splitlines()) == 1, self.err
        for phrase in phrases:
            assert str(phrase) in self.err


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run the `windfuse` command in this process, from an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        try:
            status = main([str(each) for each in arguments])
        except SystemExit as stop:
            status = stop.code
        out, err = capsys.readouterr()
        return Run(1, out, err + status) if isinstance(status, str) else Run(status, out, err)

    # Hydra sets up logging for good, with streams that end with the test.
    monkeypatch.setattr(logging.root, "handlers", [])
    level = logging.root.level
    yield run
    logging.root.setLevel(level)
