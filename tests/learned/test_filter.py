import pytest
import torch

from support import WIND_ONLY, snr_db, stream_through, windy
from windfuse_torch import WindFuse, WindFuseError
from windfuse_torch.learned.filter import LearnedFilter
from windfuse_torch.storage import Parts


@pytest.mark.slow
@pytest.mark.parametrize(("lookahead", "latency"), [(0, 0.032), (1, 0.048)])
def test_an_open_filter_passes_the_microphone_in_line_and_is_stored(lookahead, latency, tmp_path):
    network = LearnedFilter(4, 8, lookahead).requires_grad_(False)
    network.network.decode_fine.weight.zero_()
    network.network.decode_fine.bias[:2] = torch.tensor([30, -30])
    WindFuse(Parts(network=network), "learned").save(tmp_path / "open.safetensors")
    model = WindFuse.from_pretrained(tmp_path)
    assert model.stream().latency == latency
    plain = WindFuse.from_pretrained(method="learned", max_attenuation=0)(*windy(1))
    assert snr_db(plain, model(*windy(1))) > 20  # Each frame loses its mean.
    assert snr_db(model(*windy(1)), stream_through(model.stream(), windy(1), 256)) > 80


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"keep": "me"}, "voices, wearer, background, got 'me'"),
        ({"keep": "wearer", "method": "mvdr"}, "needs the method learned"),
        ({"keep": "wearer", "path": WIND_ONLY}, "trained for it"),
    ],
)
def test_a_choice_of_voice_that_cannot_be_met_is_refused(options, cause):
    with pytest.raises(WindFuseError, match=cause):
        WindFuse.from_pretrained(**options)
