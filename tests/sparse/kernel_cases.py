"""The Triton kernels against the torch code: on a GPU, or with TRITON_INTERPRET=1 on the CPU.

The interpreter must be chosen before Triton is imported, so test_kernels.py starts this file in a
process of its own.
"""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode

from support import complex_noise, snr_db, unit_atoms
from windfuse_torch import WindFuseWarning
from windfuse_torch.functional import learn_dictionary, sparse_code
from windfuse_torch.nn import DictionaryFusion
from windfuse_torch.sparse import operators
from windfuse_torch.sparse.steps import admm_step, fista_step, split_step

DEVICE = torch.device("cpu" if operators.INTERPRETED else "cuda")
shapes = st.tuples(st.integers(1, 2), st.integers(1, 3), st.sampled_from([1, 7, 1000, 1025, 2051]))
dtypes = st.sampled_from([torch.float32, torch.bfloat16])
spans = st.tuples(st.booleans(), st.booleans(), st.booleans())  # Whether λ has each axis.


def values(*shape, strided=False):
    """Return noise with zeros in it, which may skip over memory and lie in another order."""
    dense = torch.randn(shape, device=DEVICE) * (torch.rand(shape, device=DEVICE) > 0.3)
    dense[0, 0] *= torch.rand(()) > 0.3
    if not strided:
        return dense
    return torch.stack([dense, dense], -1).transpose(0, 1).contiguous().transpose(0, 1)[..., 0]


def setting(shape, span, strided):
    batch, frames, atoms = (size if has else 1 for size, has in zip(shape, span, strict=True))
    return values(batch, frames, 1, atoms, strided=strided).abs_().add_(0.05)


def compare(step, *arguments):
    before = [each.clone() for each in arguments if torch.is_tensor(each)]
    found = getattr(operators.kernels(), step.name)(*arguments)
    for ours, wanted in zip(found, step.plain(*arguments), strict=True):
        tolerance = 2e-2 if wanted.dtype == torch.bfloat16 else 1e-5
        torch.testing.assert_close(ours, wanted, atol=tolerance, rtol=tolerance)
    assert all(map(torch.equal, before, filter(torch.is_tensor, arguments)))


@given(shape=shapes, span=spans, strided=st.booleans(), dtype=dtypes, first=st.booleans())
def test_admm(shape, span, strided, dtype, first):
    state, change = (values(*shape[:2], 2, shape[2], strided=strided) for _ in range(2))
    settings = setting(shape, span[::-1], strided), setting(shape, span, strided)
    compare(admm_step, state, None if first else change.to(dtype), *settings, 1.8, dtype)


@given(shape=shapes, span=spans, strided=st.booleans(), dtype=dtypes)
def test_fista(shape, span, strided, dtype):
    code, ahead, descent = (values(*shape[:2], 2, shape[2], strided=strided) for _ in range(3))
    ahead[-1] = 2 * ahead[-1] + code[-1]
    size, threshold = setting(shape, span[::-1], strided), setting(shape, span, strided)
    age = values(*shape[:2], 1, 1, strided=strided).abs().mul(5).round()
    compare(fista_step, code, ahead, descent.to(dtype), size, threshold, age, dtype)


@given(shape=shapes, span=spans, strided=st.booleans(), dtype=dtypes)
def test_split(shape, span, strided, dtype):
    codes, sparse = (
        torch.complex(values(*shape[1:]), values(*shape[1:])) for _ in ("codes", "sparse")
    )
    codes = codes.mT.contiguous().mT if strided else codes
    change = values(*shape[1:], 2, strided=strided).to(dtype)
    threshold = setting(shape, span, strided)[0, :, 0].squeeze(0).squeeze(0)
    compare(split_step, codes, sparse, change, threshold, 1.5)


@pytest.mark.parametrize("step", [admm_step, fista_step, split_step], ids=lambda step: step.name)
def test_the_operator_keeps_torchs_rules(step):
    torch.library.opcheck(step.operator, step.sample(values(1, 1), torch.float32))
    assert list(step.usable.values()) == [True]


class Operators(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.ours = set()

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        if operator.namespace == "windfuse":
            self.ours.add(operator.overloadpacket.__name__)
        return operator(*args, **kwargs or {})


def fusion(solver, **options):
    atoms = (unit_atoms(9, count, count).to(DEVICE) for count in (12, 5, 4))
    return DictionaryFusion(*atoms, solver=solver, steps=3, rtf_updates=2, **options)


SPECTRA = complex_noise(2, 2, 9, 3).to(DEVICE)


@pytest.mark.parametrize(
    ("solver", "kernel"), [("adaptive", "admm"), ("fista", "fista"), ("split", "split")]
)
def test_a_solver_takes_its_kernel_and_gives_torchs_result(solver, kernel):
    with Operators() as seen:
        found = fusion(solver)(*SPECTRA, return_parts=True)
    assert seen.ours == {f"{kernel}_step"}
    wanted = fusion(solver).double()(*SPECTRA.cdouble(), return_parts=True)
    assert min(map(snr_db, wanted, found)) > 60
    assert torch.equal(found.speech_code == 0, wanted.speech_code.abs() < 1e-9)


@pytest.mark.parametrize("gradient", ["unrolled", "implicit"])
def test_gradients_still_pass(gradient):
    def slope(signal):
        atoms = unit_atoms(9, 12).to(signal)
        code = sparse_code(signal.requires_grad_(), atoms, 0.5, steps=20, gradient=gradient)
        return torch.autograd.grad((atoms @ code).abs().square().sum(), signal)[0]

    assert snr_db(slope(SPECTRA[0].cdouble()), slope(SPECTRA[0].clone())) > 50


def test_a_dictionary_is_learnt_through_the_kernel():
    frames = complex_noise(6, 20).to(DEVICE)
    with Operators() as seen:
        *_, found = learn_dictionary(frames, 5, updates=2, precision="float32")
    *_, wanted = learn_dictionary(frames.cdouble(), 5, updates=2)
    assert seen.ours == {"admm_step"}
    assert snr_db(wanted.dictionary, found.dictionary) > 60


def test_a_compiled_layer_holds_the_operator():
    layer = fusion("adaptive")
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    assert snr_db(layer(*SPECTRA), compiled(*SPECTRA)) > 60


def broken(*_):
    raise OSError("no compiler")


def wrong(state, *_):
    return state, state


@pytest.mark.parametrize(("fault", "cause"), [(broken, "no compiler"), (wrong, "differs")])
def test_a_faulty_kernel_gives_one_warning_and_torchs_result(fault, cause, monkeypatch):
    wanted = fusion("admm")(*SPECTRA)
    monkeypatch.setattr(admm_step, "usable", {})
    monkeypatch.setattr(operators.kernels(), "admm_step", fault)
    with pytest.warns(WindFuseWarning, match=f"admm_step is not used.*{cause}") as caught:
        found = fusion("admm")(*SPECTRA)
    assert len(caught) == 1
    assert snr_db(wanted, found) > 60
