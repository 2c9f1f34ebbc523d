import pytest
import torch

from support import untrained_network


@pytest.fixture(scope="session")
def untrained():
    torch.manual_seed(0)
    return untrained_network(8, 20, lookahead=1)
