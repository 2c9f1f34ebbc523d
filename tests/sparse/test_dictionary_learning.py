import pytest
import torch

from support import calm, complex_noise, unit_atoms
from windfuse_torch import WindFuseError
from windfuse_torch.functional import learn_dictionary, sparse_code, stft
from windfuse_torch.simulation import simulate_wind
from windfuse_torch.sparse import dictionary_learning

PLANTED = unit_atoms(20, 30)


def planted_frames(count=1500):
    chosen = torch.rand(30, count, generator=torch.Generator().manual_seed(0)).argsort(0) < 3
    return PLANTED @ (3 * complex_noise(30, count, seed=1) * chosen)


def final(frames, atoms=30, **options):
    return list(learn_dictionary(frames, atoms, 0.3, **options))[-1]


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["float32", "bfloat16"])
def test_recovers_a_planted_dictionary(precision, device):
    learned = final(planted_frames().to(device), updates=60, precision=precision).dictionary.cpu()
    assert ((PLANTED.mH @ learned).abs().amax(1) > 0.98).sum() >= 28
    torch.testing.assert_close(learned.norm(dim=0), torch.ones(30))


@pytest.mark.slow
def test_costs_no_more_than_the_printed_schedule():
    frames = planted_frames(200)

    def cost(dictionary):
        code = sparse_code(frames, dictionary, 0.3, steps=300)
        return (frames - dictionary @ code).abs().square().sum() / 2 + 0.3 * code.abs().sum()

    assert cost(final(frames).dictionary) <= cost(
        final(frames, solver="paper", steps=300).dictionary
    )


def test_the_seed_decides_the_result():
    first, again, other = (final(planted_frames(100), updates=2, seed=s) for s in (1, 1, 2))
    assert torch.equal(first.dictionary, again.dictionary)
    assert not torch.allclose(first.dictionary, other.dictionary)


def test_silent_frames_and_spare_atoms_leave_no_dead_atom():
    frames = torch.cat([torch.zeros(20, 200), planted_frames(10)], dim=1)
    torch.testing.assert_close(final(frames, updates=3).dictionary.norm(dim=0), torch.ones(30))


@pytest.mark.slow
def test_trains_as_well_with_no_memory_for_warm_starts(monkeypatch):
    warm = final(planted_frames()).cost
    monkeypatch.setattr(dictionary_learning, "WARM_START_BYTES", 0)
    assert final(planted_frames()).cost < 1.1 * warm


def test_silence_is_refused():
    with pytest.raises(WindFuseError, match="silent"):
        final(torch.zeros(20, 50, dtype=torch.complex64))


@pytest.mark.slow
@pytest.mark.parametrize("level", [0.01, 0.1])
def test_training_on_wind_does_not_diverge(level):
    # Hundreds of atoms in a few dimensions, where a few solver steps are not enough.
    frames = stft(level * simulate_wind(160_000, 3))[2:34]
    costs = [update.cost for update in learn_dictionary(frames, 400, 0.06, updates=12)]
    assert costs[-1] < costs[0]


@pytest.mark.parametrize("precision", ["float32", "bfloat16"])
def test_training_on_fewer_frames_than_atoms_lowers_the_cost_in_any_precision(precision):
    frames = stft(calm(2)[0])[:65]
    updates = learn_dictionary(frames, 200, 0.06, updates=6, precision=precision)
    costs = [update.cost for update in updates]
    assert costs == sorted(costs, reverse=True)
