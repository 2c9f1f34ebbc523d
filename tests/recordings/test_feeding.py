import pytest
import torch

from support import read, windy, write
from windfuse_torch.recordings.feeding import FeedStream


@pytest.mark.slow
def test_gathering_blocks_as_for_a_gpu_changes_no_sample(cli, tmp_path, monkeypatch):
    arguments = "enhance", write(tmp_path / "a.wav", windy(40)), "--method", "mvdr", "--float"
    sizes, start, enhance = [], FeedStream.__init__, FeedStream._enhance

    def gathering(self, *given):
        start(self, *given)
        self._least_samples = 33 * 16_000

    def counted(self, block, last):
        sizes.append(block.shape[-1])
        return enhance(self, block, last)

    assert cli(*arguments, "-o", "usual.wav").status == 0
    monkeypatch.setattr(FeedStream, "__init__", gathering)
    monkeypatch.setattr(FeedStream, "_enhance", counted)
    assert cli(*arguments, "-o", "gathered.wav").status == 0
    assert 33 * 16_000 <= max(sizes) < 40 * 16_000
    torch.testing.assert_close(read("gathered.wav"), read("usual.wav"))
