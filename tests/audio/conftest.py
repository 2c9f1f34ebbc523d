import io
import sys

import pytest


@pytest.fixture
def stdin(monkeypatch):
    """Put bytes on standard input."""

    def feed(data):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(data))))

    return feed
