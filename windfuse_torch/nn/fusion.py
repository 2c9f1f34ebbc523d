"""`DictionaryFusion`: the paper's Algorithm 3 as a layer. fusion/alternation.py has its cost."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from windfuse_torch.dsp.statistics import BlockStatistics
from windfuse_torch.errors import WindFuseError, warn_of_ignored
from windfuse_torch.fusion import framewise
from windfuse_torch.fusion.alternation import (
    DEFAULT_LAMBDA,
    SPLIT,
    Decomposition,
    FusionSettings,
    alternate,
)
from windfuse_torch.fusion.rtf import initial_rtf
from windfuse_torch.fusion.wiener import Cues, between_knots
from windfuse_torch.migrations import layer_weights, on_loading
from windfuse_torch.modes import (
    has_values,
    is_constant,
    making_on_cpu,
    takes_gradients,
    without_autocast,
)
from windfuse_torch.native.admm import compiled_solver
from windfuse_torch.nn.dictionaries import Dictionaries
from windfuse_torch.nn.inputs import (
    Lengths,
    checked_eta,
    checked_lambda,
    checked_rtf,
    complex_dictionaries,
    shaped_as,
    stack_spectra,
)
from windfuse_torch.nn.weights import (
    ChannelWeight,
    FixedNorms,
    SparsityWeight,
    check_layer_type,
    learnt_names,
    summary,
    with_fixed_norms,
)
from windfuse_torch.sparse.checks import check_gradient
from windfuse_torch.sparse.composite import Atoms
from windfuse_torch.sparse.products import product_dtype
from windfuse_torch.sparse.scaling import peak
from windfuse_torch.sparse.solvers.base import by_frame
from windfuse_torch.sparse.solvers.implicit import gradient_steps_for
from windfuse_torch.sparse.solvers.splitting import Splitting
from windfuse_torch.sparse.solvers.table import solver_named
from windfuse_torch.storage import DICTIONARIES, LEVELS, ModelPaths, Parts, load_parts, save_parts

_LEAST_LAMBDA = 1e-4  # Of the layer's own, where `split` takes a given one as factors on it.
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
        rtf_updates: the rounds of Algorithm 3. With 0, H stays as it starts, and `steps` count once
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
        eta = eta.item() if isinstance(eta, Tensor) and eta.numel() == 1 else eta
        settings = FusionSettings(DEFAULT_LAMBDA, eta, solver, steps, rtf_updates, precision)
        learn = learnt_names(learn, ("lam", "eta", _ALL_DICTIONARIES, *DICTIONARIES))
        given = complex_dictionaries(speech, wind, contact_noise)
        atoms = with_fixed_norms(given, DICTIONARIES if _ALL_DICTIONARIES in learn else learn)
        like = given["speech"].real
        count = sum(matrix.shape[1] for matrix in given.values())
        sparsity = SparsityWeight(lam, count, "lam" in learn, like)
        if sparsity.raw.ndim and has_values(like) and not sparsity().all():
            raise WindFuseError("a lambda for each atom must be positive, got a tensor with 0")
        self._assemble(atoms, sparsity, settings, LEVELS, learn)
        self.gradient = gradient
        self.gradient_steps = gradient_steps
        self.normalise = normalise
        self._settings()  # Checks them.

    def _assemble(
        self,
        atoms: Dictionaries,
        sparsity: SparsityWeight,
        settings: FusionSettings,
        levels: Mapping[str, float],
        learn: tuple[str, ...],
    ) -> None:
        like = sparsity.raw
        self.atoms = atoms
        self.sparsity = sparsity
        self.balance = ChannelWeight(settings.eta, "eta" in learn, like)
        self.register_buffer("levels", torch.stack([like.new_full((), levels[x]) for x in LEVELS]))
        self.solver = settings.solver
        self.steps = settings.steps
        self.rtf_updates = settings.rtf_updates
        self.precision = settings.precision
        self.gradient, self.gradient_steps, self.normalise = "unrolled", None, True
        self._learn = learn
        self._cues: Cues | None = None  # A model file's.
        self.register_load_state_dict_pre_hook(on_loading(layer_weights))

    @classmethod
    def around(
        cls,
        atoms: Dictionaries,
        settings: FusionSettings,
        levels: Mapping[str, float],
        like: Tensor,
        learn: tuple[str, ...] = (),
    ) -> "DictionaryFusion":
        """Return a layer on these very `atoms`, as `WindFuse` and joint training run it.

        Args:
            like: a real tensor with their type and device
        """
        layer = cls.__new__(cls)
        nn.Module.__init__(layer)
        sparsity = SparsityWeight(settings.lam, 0, "lam" in learn, like)
        layer._assemble(atoms, sparsity, settings, levels, learn)
        return layer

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
        for name, matrix in zip(DICTIONARIES, matrices, strict=True):
            norms = torch.linalg.vector_norm(matrix, dim=0)
            layer.atoms.constraints[name] = FixedNorms(norms[None, :, None])
        layer.atoms.pricing = parts.pricing
        layer._cues = parts.cues
        if parts.pricing is not None and layer.solver != SPLIT:
            notice = f"this model's λ for each atom and frame needs solver={SPLIT}"
            warn_of_ignored([f"{notice}, and does nothing with {layer.solver}"])
        # Like any new module, it takes torch's default device and type.
        return layer.to(torch.empty(0))

    @torch.no_grad()
    def save(self, path: str | PathLike[str], overwrite: bool = False) -> None:
        """Write a model file, with which `WindFuse`, `--model` and the sweep sound as the layer."""
        if not self.normalise:
            raise WindFuseError("a model file is coded at a fixed level; got normalise=False")
        if Path(path).exists() and not overwrite:
            raise WindFuseError(f"{path}: exists already; pass overwrite=True to replace it")
        lam, pairs, _ = self._with_one_lambda(DICTIONARIES)
        if not all(each.isfinite().all() for each in (lam, self.eta, *pairs.values())):
            raise WindFuseError("the layer's weights hold NaN or infinite values")
        parts = Parts(
            dictionaries=pairs,
            levels=dict(zip(LEVELS, self.levels.tolist(), strict=True)),
            settings=replace(self._settings(), lam=lam.item(), eta=self.eta.item()),
            cues=self._cues,
            pricing=self.atoms.pricing,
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
        return {name: self.atoms.matrix(name) for name in DICTIONARIES}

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
        lam: float | Tensor | None = None,
        eta: float | Tensor | None = None,
        return_parts: bool = False,
    ) -> Tensor | FusionParts:
        """Return the speech, (..., F, T), as the microphone hears it.

        Args:
            acoustic: complex (..., F, T)
            contact: complex (..., F, T), or (..., sensors, F, T)
            lengths: (...), the frames in each item of a padded batch. Later frames are zero
            rtf: the first H, (..., [sensors,] F); by default it is found by covariance whitening
            lam: λ in place of the layer's own. It broadcasts to (..., atoms, T), where the atoms
                are those of the three dictionaries in turn
            eta: η in place of the layer's own. It broadcasts to (..., F)
            return_parts: whether to return the noises, H and the codes too
        """
        check_layer_type(self.levels)
        spectra = stack_spectra(acoustic, contact, lengths, self.atoms.bins or 0, self.levels)
        sensors = spectra.shape[1] - 1
        if self._settings().solver == SPLIT and sensors > 1:
            raise WindFuseError(f"the solver {SPLIT} takes one sensor; choose another")
        if lam is not None:
            count = sum(getattr(self.atoms, name).shape[1] for name in DICTIONARIES)
            lam = checked_lambda(lam, acoustic, count, self.levels)
        if eta is not None:
            eta = checked_eta(eta, acoustic, self.levels)
        with without_autocast(spectra.device):
            statistics = BlockStatistics()
            lam_gain = None
            if self.normalise:
                levels = torch.cat([self.levels[:1], self.levels[1:].expand(sensors)])
                spectra = statistics.admit(spectra, levels)
                gains = statistics.gains
            else:  # One gain for all channels and for λ leaves the problem as it is.
                lam_gain = 1 / peak(spectra, (1, 2, 3))
                spectra = spectra * lam_gain
                gains = lam_gain.expand(-1, 1 + sensors, -1, -1)
            rtf_gains = (gains[:, 1:] / gains[:, :1])[..., 0]
            if rtf is not None:
                rtf = checked_rtf(rtf, contact).to(spectra).reshape(len(spectra), sensors, -1)
                rtf = rtf * rtf_gains
            channels = tuple(range(1 + sensors))
            found = self.decompose(spectra, statistics, channels, rtf, lam, eta, lam_gain)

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
        rtf = (found.rtf / rtf_gains).reshape(contact.shape[:-1]).to(contact.dtype)
        return FusionParts(*restored(found.spectra), rtf, *restored(found.codes()))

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

    def _with_one_lambda(
        self, names: Sequence[str], own: bool = True
    ) -> tuple[Tensor, dict[str, Tensor], dict[str, Tensor]]:
        """Return one λ, the (F, N, 2) dictionaries that go with it, and any (N, 1) scales in them.

        To weigh a code p times as much is to use an atom that is p times as small. In that form
        every solver, and a model file, can take a λ for each atom.

        Args:
            own: whether the layer's own λ is in effect
        """
        pairs = {name: self.atoms.pairs_or_shipped(name, self.levels) for name in names}
        lam = self.lam
        common = lam.log().mean().exp() if lam.ndim else lam
        if not (lam.ndim and own):
            return common, pairs, {}
        counts = [each.shape[1] for each in pairs.values()]
        scales = dict(zip(pairs, (common / lam).split(counts), strict=True))
        return common, {name: pairs[name] * scales[name] for name in pairs}, scales

    def _prepared(self, pairs: Mapping[str, Tensor], *inputs: Tensor) -> dict[str, Atoms]:
        """Return the atoms, with the products that suit the settings and these inputs."""
        dtype = product_dtype(self._settings().product_precision(), *inputs, *pairs.values())
        return {name: self.atoms.prepared(name, each, dtype) for name, each in pairs.items()}

    def decompose(
        self,
        spectra: Tensor,
        statistics: BlockStatistics,
        channels: tuple[int, ...],
        rtf: Tensor | None = None,
        lam: Tensor | None = None,
        eta: Tensor | None = None,
        lam_gain: Tensor | None = None,
    ) -> Decomposition:
        """Run Algorithm 3 on (batch, 1 + sensors, F, T) spectra that are at the coding level.

        Args:
            statistics: those that admitted the spectra
            channels: those to code: all, or the microphone or the sensors alone
            rtf: the first H, (batch, sensors, F)
            lam: (batch, T or 1, 1, atoms of the three dictionaries), in place of the layer's own
            eta: (batch, F), likewise
            lam_gain: (batch, 1, 1, 1), a factor on either λ
        """
        settings = self._settings()
        names = dictionary_names(channels)
        own_lam, pairs, scales = self._with_one_lambda(list(dict.fromkeys(names)), lam is None)
        eta = self.eta if eta is None else eta
        inputs = [spectra, eta, own_lam if lam is None else lam, *([] if rtf is None else [rtf])]
        atoms = self._prepared(pairs, *inputs)
        if settings.solver == SPLIT:
            recipe = self._recipe(atoms, channels, own_lam, eta)
            found = _split(spectra, statistics, recipe, rtf, lam)
        else:
            if lam is None:
                lam = own_lam
            else:  # Each sensor has its own codes for the same atoms.
                parts = lam.split([each.count for each in atoms.values()], dim=-1)
                lam = torch.cat([parts[DICTIONARIES.index(name)] for name in names], dim=-1)
            lam = lam if lam_gain is None else lam * lam_gain
            found = self._alternate(spectra, atoms, channels, rtf, lam, eta)
        if not scales:
            return found
        return found._replace(
            codes=lambda: [code * scales[x] for code, x in zip(found.codes(), names, strict=True)]
        )

    def _alternate(
        self,
        spectra: Tensor,
        atoms: Mapping[str, Atoms],
        channels: tuple[int, ...],
        rtf: Tensor | None,
        lam: Tensor,
        eta: Tensor,
    ) -> Decomposition:
        settings = self._settings()
        if rtf is None:
            rtf = initial_rtf(*torch.broadcast_tensors(spectra[:, :1], spectra[:, 1:]))[0]
        kind = solver_named(settings.solver)
        counts = settings.rtf_updates, settings.steps_per_update
        inputs = [spectra, rtf, lam, eta, *(each.matrix for each in atoms.values())]
        gradient_steps = None
        if all(map(is_constant, inputs)) and not (eta.ndim or by_frame(lam)):
            kind = compiled_solver(settings.solver, spectra, atoms.values()) or kind
        elif self.gradient == "implicit" and takes_gradients(*inputs):
            gradient_steps = self.gradient_steps or gradient_steps_for(kind, counts[1])
        return alternate(spectra, atoms, rtf, channels, eta, lam, kind, *counts, gradient_steps)

    def recipe(
        self, spectra: Tensor, channels: tuple[int, ...], dtype: torch.dtype | None = None
    ) -> framewise.Recipe:
        """Return the layer as `framewise` takes it, for these spectra and channels.

        A live stream and the method `wiener` run that loop themselves.

        Args:
            dtype: of the products, in place of what `precision` gives
        """
        lam, pairs, _ = self._with_one_lambda(dictionary_names(channels))
        if dtype is None:
            atoms = self._prepared(pairs, spectra, lam, self.eta)
        else:
            atoms = {name: self.atoms.prepared(name, each, dtype) for name, each in pairs.items()}
        return self._recipe(atoms, channels, lam, self.eta)

    def _recipe(
        self, atoms: Mapping[str, Atoms], channels: tuple[int, ...], lam: Tensor, eta: Tensor
    ) -> framewise.Recipe:
        settings = self._settings()
        weights, pricing = lam.new_ones(1, 1), None
        if len(channels) > 1:  # The cues of the reweighting compare the two channels.
            both = torch.stack([eta, 1 - eta], dim=-1)
            weights = both.mT[:, None] if eta.ndim else both[:, None]
            pricing = self.atoms.pricing
        return framewise.Recipe(
            [each.projection for each in atoms.values()],
            channels,
            self.levels,
            lam,
            weights,
            settings.steps_per_update,
            settings.rtf_updates,
            None if pricing is None else between_knots(pricing, atoms["speech"].bins),
        )


def dictionary_names(channels: tuple[int, ...]) -> list[str]:
    """Return the dictionary of each block of codes: the speech's, then each channel's noise's."""
    return ["speech", *("contact_noise" if channel else "wind" for channel in channels)]


def _split(
    spectra: Tensor,
    statistics: BlockStatistics,
    recipe: framewise.Recipe,
    rtf: Tensor | None,
    lam: Tensor | None,
) -> Decomposition:
    """`decompose` with the solver `split`, which is the one that reweights λ."""
    solvers: list[Splitting] = []

    def kept_solver(*arguments: Any) -> Splitting:
        solvers.append(Splitting(*arguments))
        return solvers[0]

    def codes() -> list[Tensor]:
        joined = solvers[0].state.sparse.unflatten(0, (len(spectra), -1)).mT
        return list(joined.split(solvers[0].counts, dim=1))

    recipe = recipe._replace(solver=kept_solver)
    if lam is not None:
        usual = recipe.lam.detach().clamp_min(_LEAST_LAMBDA)
        factors = (lam[:, :, 0] / usual).expand(-1, spectra.shape[-1], -1).flatten(0, 1)
        recipe = recipe._replace(lam=usual, l1_weights=factors)
    first = None if rtf is None else rtf.mT
    speech, *noises, found = framewise.code(spectra, statistics, recipe, recipe.weights, rtf=first)
    return Decomposition([speech, *(noises[each] for each in recipe.channels)], found.mT, codes)
