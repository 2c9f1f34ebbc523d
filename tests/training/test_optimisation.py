import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from windfuse_torch.data import Scenes
from windfuse_torch.learned.filter import LearnedFilter
from windfuse_torch.nn import SpeechLoss, muon
from windfuse_torch.nn.muon import orthogonalise
from windfuse_torch.training.network import batches
from windfuse_torch.training.network.batches import Batches, Schedule
from windfuse_torch.training.network.trainer import network_trainer

sizes = st.integers(1, 6)


@given(rows=sizes, columns=sizes)
def test_orthogonalising_sets_the_singular_values_to_one(rows, columns):
    left, values, right = torch.linalg.svd(torch.randn(rows, columns), full_matrices=False)
    (found,) = orthogonalise([left * (values + 1) @ right])
    torch.testing.assert_close(found, left @ right, atol=1e-3, rtol=0)
    assert not orthogonalise([torch.zeros(rows, columns)])[0].any()


@given(rows=st.lists(st.integers(1, 20), min_size=1, max_size=3), rank=sizes)
def test_a_gpus_inverse_roots_are_those_of_the_cpu(rows, rank):
    matrices = [torch.randn(count, rank) @ torch.randn(rank, 24) for count in rows]
    matrices = [each / each.norm() for each in matrices]
    roots = muon._inverse_roots_by_products([each @ each.T for each in matrices])
    found = list(map(torch.matmul, roots, matrices))
    torch.testing.assert_close(found, orthogonalise(matrices), atol=5e-3, rtol=0)


@given(steps=st.integers(1, 200), echo=st.integers(1, 3), first=st.integers(0, 100))
def test_echoed_batches_are_made_once_and_resume_in_order(steps, echo, first):
    made = []

    class Numbered(Batches):
        def __getitem__(self, number):
            made.append(number)
            return [np.array(number)] * len(batches.Sounds._fields)

    schedule = Schedule(steps, 1, 1, 0, 0, 0, echo)
    order = [int(each.clean) for each in Numbered(None, schedule, None).from_step(first, 0, _same)]
    assert order == [schedule.batch_at(step) for step in range(first, steps)]
    assert sorted(made) == sorted(set(order))
    assert all(order.count(number) <= echo for number in made)


def _same(batch, step):
    return batch


@pytest.mark.slow
def test_a_teacher_adds_its_own_error():
    def first_loss(teacher):
        torch.manual_seed(1)
        model = LearnedFilter(4, 8, lookahead=0)
        loss = SpeechLoss(disturbance=0.1, envelope=1, colour=0, snr=0.02)
        teacher = model if teacher == "itself" else teacher
        trainer = network_trainer(model, Scenes(), Schedule(1, 2, 1, 0, 0, 0, 1), loss, teacher)
        return next(trainer.steps())["loss"]

    mute = LearnedFilter(4, 8).requires_grad_(False)
    mute.network.decode_fine.bias[:2] = -9
    assert first_loss("itself") == pytest.approx(first_loss(None), abs=1e-3)
    assert first_loss(mute) > first_loss(None) + 0.05


def test_muon_works_in_full_precision():
    matrix = torch.randn(16, 40)
    torch.testing.assert_close(
        *orthogonalise([matrix]), orthogonalise([matrix.double()])[0].float()
    )


@pytest.mark.slow
def test_batches_from_a_worker_take_no_shared_memory():
    source = Batches(Scenes(), Schedule(1, 1, 0.5, 0, 0, 0, 1), range(1))
    (batch,) = source.from_step(0, 1, _same)
    assert batch.noisy.any()
    assert not any(part.is_shared() for part in batch)
