"""`DictionaryFusion`: the paper's Algorithm 3 as a layer. functional/fusion.py has its cost."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from windfuse_torch.errors import IgnoredSettingWarning, WindFuseError
from windfuse_torch.functional import framewise
from windfuse_torch.functional.fusion import (
    DEFAULT_LAMBDA,
    SPLIT,
    Decomposition,
    FusionSettings,
    alternate,
)
from windfuse_torch.functional.modes import (
    has_values,
    is_constant,
    making_on_cpu,
    takes_gradients,
    without_autocast,
)
from windfuse_torch.functional.products import product_dtype
from windfuse_torch.functional.rtf import initial_rtf
from windfuse_torch.functional.solvers.checks import (
    check_gradient,
)
from windfuse_torch.functional.solvers.composite import Atoms
from windfuse_torch.functional.solvers.implicit import gradient_steps_for
from windfuse_torch.functional.solvers.splitting import Splitting
from windfuse_torch.functional.solvers.table import solver_named
from windfuse_torch.functional.statistics import BlockStatistics
from windfuse_torch.functional.wiener import Cues, between_knots
from windfuse_torch.native.admm import compiled_solver
from windfuse_torch.nn.inputs import (
    Lengths,
    checked_rtf,
    complex_dictionaries,
    shaped_as,
    stack_spectra,
)
from windfuse_torch.nn.prepared import PreparedAtoms
from windfuse_torch.nn.weights import (
    ChannelWeight,
    Dictionary,
    SparsityWeight,
    check_layer_type,
    learnt_names,
    summary,
)
from windfuse_torch.storage import DICTIONARIES, LEVELS, ModelPaths, Parts, load_parts, save_parts

_ALL_DICTIONARIES = "dictionary"  # In `learn`, as for `SparseCoder`.
_OPTIONS = "solver", "steps", "rtf_updates", "precision", "gradient", "gradient_steps", "normalise"


class FusionParts(NamedTuple):
    """All that `DictionaryFusion` finds: complex, and at the input's level.

    Each spectrum is its dictionary times its code. The sensors have an axis if the input had one.
    """

    speech: Tensor  # (..., F, T)
    wind: Tensor  # (..., F, T)
    contact_noise: Tensor  # (..., [sensors,] F, T)
    rtf: Tensor  # H, (..., [sensors,] F)
    speech_code: Tensor  # (..., speech atoms, T)
    wind_code: Tensor  # (..., wind atoms, T)
    contact_noise_code: Tensor  # (..., [sensors,] contact noise atoms, T)


class DictionaryFusion(nn.Module):
    """Estimates the speech from the spectrograms of a microphone and one or more contact sensors.

    Args:
        speech, wind, contact_noise: the dictionaries, (F, N) each, for any F. The layer copies
            them, and takes their type and device. Each sensor has its own H and its own noise code
        lam: λ: a number, or a tensor with one for each atom of the three dictionaries in turn
        eta: η, the weight of the microphone; each sensor has 1 − η
        learn: which of "lam", "eta", "speech", "wind" and "contact_noise" are parameters;
            "dictionary" names the last three. Learnt atoms have unit norm from the start
        solver: "adaptive", "admm", "fista", "split", or "paper" for Algorithm 2 as printed
        steps: of the solver, for each update of H
        rtf_updates: the rounds of Algorithm 3
        precision, gradient, gradient_steps: as in `sparse_code`, for each round
        normalise: whether to code each channel at a fixed level and without its bins under 62.5 Hz,
            as the method `fusion` does. That takes the bins to span 0 to 8 kHz

    The settings from `solver` on are attributes that may be changed.

    >>> atoms = torch.randn(3, 9, 12, dtype=torch.complex64)
    >>> acoustic = torch.randn(4, 9, 20, dtype=torch.complex64)
    >>> three_axes = torch.randn(4, 3, 9, 20, dtype=torch.complex64)
    >>> DictionaryFusion(*atoms, learn=("lam", "eta"))(acoustic, three_axes).shape
    torch.Size([4, 9, 20])
    """

    levels: Tensor
    reweighting: Tensor | None

    def __init__(
        self,
        speech: Tensor,
        wind: Tensor,
        contact_noise: Tensor,
        *,
        lam: float | Tensor = DEFAULT_LAMBDA,
        eta: float = FusionSettings.eta,
        learn: str | Iterable[str] = (),
        solver: str = FusionSettings.solver,
        steps: int | None = None,
        rtf_updates: int = FusionSettings.rtf_updates,
        precision: str = "float32",
        gradient: str = "unrolled",
        gradient_steps: int | None = None,
        normalise: bool = True,
    ) -> None:
        super().__init__()
        self.solver = solver
        self.steps = steps
        self.rtf_updates = rtf_updates
        self.precision = precision
        self.gradient = gradient
        self.gradient_steps = gradient_steps
        self.normalise = normalise
        eta = eta.item() if isinstance(eta, Tensor) and eta.numel() == 1 else eta
        replace(self._settings(), eta=eta)  # Checks them.
        self._learn = learnt_names(learn, ("lam", "eta", _ALL_DICTIONARIES, *DICTIONARIES))

        given = complex_dictionaries(speech, wind, contact_noise)
        self.atoms = nn.ModuleDict()
        for name, matrix in given.items():
            learnt = name in self._learn or _ALL_DICTIONARIES in self._learn
            self.atoms[name] = Dictionary(matrix, learnt, unit_norm=learnt)
        like = given["speech"].real
        count = sum(matrix.shape[1] for matrix in given.values())
        self.sparsity = SparsityWeight(lam, count, "lam" in self._learn, like)
        if self.lam.ndim and has_values(like) and not self.lam.all():
            raise WindFuseError("a lambda for each atom must be positive, got a tensor with 0")
        self.balance = ChannelWeight(eta, "eta" in self._learn, like)
        self.register_buffer("levels", torch.stack([like.new_full((), x) for x in LEVELS.values()]))
        self.register_buffer("reweighting", None)  # A model file's, as are `_cues`.
        self._cues: Cues | None = None
        self._prepared = PreparedAtoms()

    @classmethod
    def from_pretrained(cls, path: ModelPaths = None, **options: Any) -> "DictionaryFusion":
        """Load a model's dictionaries and settings. Its atoms keep their norms, even when learnt.

        Args:
            path: model files, folders of them, or "tuned"; the shipped dictionaries fill in
            options: any keyword of the class; those left out or None are the model's own
        """
        with making_on_cpu():
            parts, held = load_parts(path, DICTIONARIES)
            if held and not set(held) & set(DICTIONARIES):
                raise WindFuseError(f"{path}: holds {', '.join(held)}, but no dictionary")
            options = {name: value for name, value in options.items() if value is not None}
            stored = (parts.settings or FusionSettings()).overridden(solver=options.get("solver"))
            names = "lam", "eta", "solver", "steps", "rtf_updates"
            matrices = [torch.view_as_complex(parts.dictionaries[name]) for name in DICTIONARIES]
            layer = cls(*matrices, **{name: getattr(stored, name) for name in names} | options)
            layer.levels = torch.tensor([parts.levels[name] for name in LEVELS])
        for dictionary, matrix in zip(layer._blocks().values(), matrices, strict=True):
            dictionary.norms = torch.linalg.vector_norm(matrix, dim=0)[None, :, None]
        layer.reweighting = parts.pricing
        layer._cues = parts.cues
        if parts.pricing is not None and layer.solver != SPLIT:
            notice = f"this model's λ for each atom and frame needs solver={SPLIT}"
            warnings.warn(
                f"{notice}, and does nothing with {layer.solver}",
                IgnoredSettingWarning,
                stacklevel=2,
            )
        # Like any new module, it takes torch's default device and type.
        return layer.to(torch.empty(0))

    @torch.no_grad()
    def save(self, path: str | PathLike[str], overwrite: bool = False) -> None:
        """Write a model file, with which `WindFuse`, `--model` and the sweep sound as the layer."""
        if not self.normalise:
            raise WindFuseError("a model file is coded at a fixed level; got normalise=False")
        if Path(path).exists() and not overwrite:
            raise WindFuseError(f"{path}: exists already; pass overwrite=True to replace it")
        lam, pairs, _ = self._with_one_lambda()
        if not all(each.isfinite().all() for each in (lam, self.eta, *pairs.values())):
            raise WindFuseError("the layer's weights hold NaN or infinite values")
        parts = Parts(
            dictionaries=pairs,
            levels=dict(zip(LEVELS, self.levels.tolist(), strict=True)),
            settings=replace(self._settings(), lam=lam.item(), eta=self.eta.item()),
            cues=self._cues,
            pricing=self.reweighting,
            method="fusion",
        )
        save_parts(Path(path), parts)

    @property
    def learn(self) -> tuple[str, ...]:
        """The names of what is learnt."""
        return self._learn

    @property
    def dictionaries(self) -> dict[str, Tensor]:
        """The complex (F, N) dictionaries, as "speech", "wind" and "contact_noise"."""
        return {name: block() for name, block in self.atoms.items()}

    @property
    def lam(self) -> Tensor:
        """λ, with no axes or (all atoms, 1)."""
        lam: Tensor = self.sparsity()
        return lam

    @property
    def eta(self) -> Tensor:
        """η, with no axes."""
        eta: Tensor = self.balance()
        return eta

    def extra_repr(self) -> str:
        options = {name: getattr(self, name) for name in (*_OPTIONS, "learn")}
        shown = [f"{name}={value!r}" for name, value in options.items() if value is not None]
        return ", ".join([f"lam={summary(self.lam)}", f"eta={summary(self.eta)}", *shown])

    def forward(
        self,
        acoustic: Tensor,
        contact: Tensor,
        *,
        lengths: Lengths | None = None,
        rtf: Tensor | None = None,
        return_parts: bool = False,
    ) -> Tensor | FusionParts:
        """Return the speech, (..., F, T), as the microphone hears it.

        Args:
            acoustic: complex (..., F, T)
            contact: complex (..., F, T), or (..., sensors, F, T)
            lengths: (...), the frames in each item of a padded batch. Later frames are zero
            rtf: the first H, (..., [sensors,] F); by default it is found by covariance whitening
            return_parts: whether to return the noises, H and the codes too
        """
        settings = self._settings()
        check_layer_type(self.levels)
        bins = len(self._blocks()["speech"].raw)
        spectra = stack_spectra(acoustic, contact, lengths, bins, self.levels)
        sensors = spectra.shape[1] - 1
        if settings.solver == SPLIT and (sensors > 1 or rtf is not None):
            raise WindFuseError(f"the solver {SPLIT} takes one sensor and no rtf; choose another")
        with without_autocast(spectra.device):
            statistics = BlockStatistics()
            if self.normalise:
                levels = torch.cat([self.levels[:1], self.levels[1:].expand(sensors)])
                spectra = statistics.admit(spectra, levels)
                gains = statistics.gains
            else:
                gains = spectra.real.new_ones(len(spectra), 1 + sensors, 1, 1)
            rtf_gains = (gains[:, 1:] / gains[:, :1])[..., 0]
            if rtf is not None:
                rtf = checked_rtf(rtf, contact).to(spectra).reshape(len(spectra), sensors, -1)
                rtf = rtf * rtf_gains
            lam, pairs, scales = self._with_one_lambda()
            found = self._decompose(spectra, statistics, rtf, lam, pairs, settings)

        def restored(blocks: list[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
            """Give the speech's, the wind's and the sensors' values the input's level and axes."""
            speech, wind, *noises = blocks
            return (
                shaped_as(speech / gains[:, 0], acoustic),
                shaped_as(wind / gains[:, 0], acoustic),
                shaped_as(torch.stack(noises, dim=1) / gains[:, 1:], contact),
            )

        if not return_parts:
            return shaped_as(found.spectra[0] / gains[:, 0], acoustic)
        speech_scale, wind_scale, noise_scale = scales
        codes = map(torch.mul, found.codes(), [speech_scale, wind_scale, *[noise_scale] * sensors])
        rtf = (found.rtf / rtf_gains).reshape(contact.shape[:-1]).to(contact.dtype)
        return FusionParts(*restored(found.spectra), rtf, *restored(list(codes)))

    def _blocks(self) -> dict[str, Dictionary]:
        return {name: each for name, each in self.atoms.items() if isinstance(each, Dictionary)}

    def _settings(self) -> FusionSettings:
        """Check the attributes, and return those of Algorithm 3. λ and η are not among them."""
        check_gradient(self.gradient, self.gradient_steps)
        if not isinstance(self.normalise, bool):
            raise WindFuseError(f"normalise must be True or False, got {self.normalise!r}")
        if self.solver == SPLIT and (self.gradient == "implicit" or not self.normalise):
            raise WindFuseError(f'the solver {SPLIT} needs gradient="unrolled" and normalise=True')
        return FusionSettings(
            solver=self.solver,
            steps=self.steps,
            rtf_updates=self.rtf_updates,
            precision=self.precision,
        )

    def _with_one_lambda(self) -> tuple[Tensor, dict[str, Tensor], list[Tensor]]:
        """Return one λ, the (F, N, 2) dictionaries that go with it, and their (N, 1) scales.

        To weigh a code p times as much is to use an atom that is p times as small. In that form
        every solver, and a model file, can take a λ for each atom.
        """
        pairs = {name: block.parts() for name, block in self._blocks().items()}
        counts = [each.shape[1] for each in pairs.values()]
        lam = self.lam
        if not lam.ndim:
            return lam, pairs, [lam.new_ones(count, 1) for count in counts]
        common = lam.log().mean().exp()
        scales = list((common / lam).split(counts))
        scaled = {name: pairs[name] * scale for name, scale in zip(pairs, scales, strict=True)}
        return common, scaled, scales

    def _decompose(
        self,
        spectra: Tensor,
        statistics: BlockStatistics,
        rtf: Tensor | None,
        lam: Tensor,
        pairs: Mapping[str, Tensor],
        settings: FusionSettings,
    ) -> Decomposition:
        """Run Algorithm 3 on (batch, 1 + sensors, F, T) spectra at the coding level."""
        eta = self.eta
        inputs = [spectra, lam, eta, *pairs.values(), *([] if rtf is None else [rtf])]
        dtype = product_dtype(settings.product_precision(), *inputs)
        atoms = {name: self._prepared.get(name, each, dtype) for name, each in pairs.items()}
        if settings.solver == SPLIT:
            return self._split(spectra, statistics, atoms, lam, settings)
        if rtf is None:
            rtf = initial_rtf(*torch.broadcast_tensors(spectra[:, :1], spectra[:, 1:]))[0]
        channels = tuple(range(spectra.shape[1]))
        kind = solver_named(settings.solver)
        counts = settings.rtf_updates, settings.steps_per_update
        if all(map(is_constant, inputs)):
            kind = compiled_solver(settings.solver, spectra, atoms.values()) or kind
            return alternate(spectra, atoms, rtf, channels, eta.item(), lam.item(), kind, *counts)
        gradient_steps = None
        if self.gradient == "implicit" and takes_gradients(*inputs):
            gradient_steps = self.gradient_steps or gradient_steps_for(kind, counts[1])
        return alternate(spectra, atoms, rtf, channels, eta, lam, kind, *counts, gradient_steps)

    def _split(
        self,
        spectra: Tensor,
        statistics: BlockStatistics,
        atoms: Mapping[str, Atoms],
        lam: Tensor,
        settings: FusionSettings,
    ) -> Decomposition:
        """The same with the solver `split`, which is the one that reweights λ."""
        solvers: list[Splitting] = []

        def kept_solver(*arguments: Any) -> Splitting:
            solvers.append(Splitting(*arguments))
            return solvers[0]

        def codes() -> list[Tensor]:
            joined = solvers[0].state.sparse.unflatten(0, (len(spectra), -1)).mT
            return list(joined.split(solvers[0].counts, dim=1))

        bins = spectra.shape[-2]
        recipe = framewise.Recipe(
            [each.projection for each in atoms.values()],
            (0, 1),
            self.levels,
            lam,
            torch.stack([self.eta, 1 - self.eta])[:, None],
            settings.steps_per_update,
            settings.rtf_updates,
            None if self.reweighting is None else between_knots(self.reweighting, bins),
            kept_solver,
        )
        *sources, rtf = framewise.code(spectra, statistics, recipe, recipe.weights)
        return Decomposition(sources, rtf.mT, codes)
