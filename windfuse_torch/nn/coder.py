"""`SparseCoder`: `sparse_code` as a layer."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from windfuse_torch.migrations import layer_weights, on_loading
from windfuse_torch.nn.inputs import Lengths, frame_mask
from windfuse_torch.nn.weights import (
    SparsityWeight,
    check_dictionary,
    check_layer_type,
    learnt_names,
    summary,
    with_fixed_norms,
)
from windfuse_torch.sparse.coding import (
    UserProx,
    check_init,
    check_options,
    code_shape,
    sparse_code,
)
from windfuse_torch.sparse.solvers.table import solver_named

_OPTIONS = "solver", "steps", "precision", "tolerance", "gradient", "gradient_steps"


class SparseCoder(nn.Module):
    """Maps a signal S, (..., F, T), to the code C, (..., N, T), that minimises ½‖S − DC‖² + ‖λ C‖₁.

    Args:
        dictionary: D, (F, N), complex or real. The layer copies it, and takes its type and device
        lam: λ: a number, or (N,) or (N, 1) for each atom; by default the paper's F^-0.5
        learn: which of "dictionary" and "lam" are parameters. Learnt atoms have unit norm from
            the start, and a learnt λ stays positive

    The other keywords are those of `sparse_code`, and are attributes that may be changed. The
    steps are fixed, and None takes the solver's default. A `prox` that is a module is a part of it.

    >>> coder = SparseCoder(torch.eye(2), 1.0, solver="fista", learn="lam")
    >>> coder(torch.tensor([[3.0], [0.5]])).round().tolist()
    [[2.0], [0.0]]
    """

    def __init__(
        self,
        dictionary: Tensor,
        lam: float | Tensor | None = None,
        *,
        learn: str | Iterable[str] = (),
        solver: str = "admm",
        steps: int | None = None,
        precision: str = "float32",
        tolerance: float | None = None,
        gradient: str = "unrolled",
        gradient_steps: int | None = None,
        prox: UserProx | None = None,
    ) -> None:
        super().__init__()
        check_dictionary("dictionary", dictionary)
        check_options(solver, steps, precision, tolerance, gradient, gradient_steps, prox)
        self.solver = solver
        self.steps = steps
        self.precision = precision
        self.tolerance = tolerance
        self.gradient = gradient
        self.gradient_steps = gradient_steps
        self._learn = learnt_names(learn, ("dictionary", "lam"))
        self.atoms = with_fixed_norms({"dictionary": dictionary}, self._learn)
        bins, count = dictionary.shape
        lam = bins**-0.5 if lam is None else lam
        like = self.atoms.pairs("dictionary")
        self.sparsity = SparsityWeight(lam, count, "lam" in self._learn, like)
        self.prox = prox
        self.register_load_state_dict_pre_hook(on_loading(layer_weights))

    @property
    def learn(self) -> tuple[str, ...]:
        """The names of what is learnt."""
        return self._learn

    @property
    def dictionary(self) -> Tensor:
        """D, (F, N). Gradients pass through it, so `dictionary @ code` may enter a loss."""
        return self.atoms.matrix("dictionary")

    @property
    def lam(self) -> Tensor:
        """λ, with no axes or (N, 1)."""
        lam: Tensor = self.sparsity()
        return lam

    def forward(
        self, signal: Tensor, *, lengths: Lengths | None = None, init: Tensor | None = None
    ) -> Tensor:
        """Return the code, (..., N, T).

        Args:
            signal: (..., F, T), complex or real
            lengths: (...), the frames in each item of a padded batch. Later codes are zero
            init: a code to start from
        """
        check_layer_type(self.sparsity.raw)
        dictionary = self.dictionary
        if lengths is not None:
            shape = code_shape(signal, dictionary)
            present = frame_mask(lengths, signal)
            signal = torch.where(present, signal, 0)
            if init is not None:
                check_init(init, shape, torch.result_type(signal, dictionary), signal.device)
                init = torch.where(present, init, 0)
        options = self._options()
        if self.steps is None:
            options["steps"] = solver_named(self.solver).default_steps
        code: Tensor = sparse_code(
            signal, dictionary, self.lam, init=init, prox=self.prox, **options
        )
        return code

    def _options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _OPTIONS}

    def extra_repr(self) -> str:
        options = self._options() | {"learn": self.learn}
        shown = [f"{name}={value!r}" for name, value in options.items() if value is not None]
        return ", ".join([f"lam={summary(self.lam)}", *shown])
