import pytest
import torch
from torch import nn

from support import snr_db, stream_through, untrained_network, windy
from windfuse_torch import WindFuse, WindFuseError
from windfuse_torch.learned.step import trace_network
from windfuse_torch.storage import Parts


def test_a_layer_that_cannot_be_exported_is_named_and_still_streams():
    network = untrained_network(4, 8, lookahead=1)
    network.network.norm = nn.GELU()
    with pytest.raises(WindFuseError, match="cannot be exported: it uses gelu"):
        trace_network(network)
    model = WindFuse(Parts(network=network), "learned")
    whole, cut = (stream_through(model.stream(), windy(0.5), size) for size in (8000, 256))
    assert snr_db(whole, cut) > 80


@pytest.mark.slow
def test_a_new_stream_has_the_weights_of_its_time():
    model = WindFuse(Parts(network=untrained_network(4, 8, lookahead=1)), "learned")
    before = stream_through(model.stream(), windy(0.5), 256)
    model.learned.network.decode_fine.bias.data += torch.rand(())
    whole, cut = (stream_through(model.stream(), windy(0.5), size) for size in (8000, 256))
    assert snr_db(whole, cut) > 80 > snr_db(before, cut)
