from torch import Tensor

from windfuse_torch.functional.coding import frame_scale
from windfuse_torch.functional.fusion import Estimate, components, composite_for, fuse, stacked_rows
from windfuse_torch.functional.solvers import solver_named
from windfuse_torch.methods.drivers import Classical, Filter
from windfuse_torch.storage import DICTIONARIES


class Fusion(Classical):
    summary = "the paper's Algorithm 3"
    parts: tuple[str, ...] = DICTIONARIES
    channels: tuple[int, ...] = (0, 1)

    def estimate(self, spectra: Tensor, rtf: Tensor, noise: Tensor) -> Estimate:
        return fuse(spectra, self.context.atoms, rtf, self.context.settings, self.channels)

    def follow(self, recent: Tensor, rtf: Tensor, noise: Tensor) -> Filter:
        atoms, settings, channels = self.context.atoms, self.context.settings, self.channels
        dictionary = composite_for(atoms, channels, settings.eta, rtf)
        scale = frame_scale(stacked_rows(recent, channels) * dictionary.weights.sqrt())
        solver = solver_named(settings.solver)(dictionary, settings.lam, scale.clamp_min(1))
        steps = 2 * settings.steps_per_update  # Enough, with no RTF updates to converge.

        def enhance(spectra: Tensor) -> Tensor:
            state = solver.solve(stacked_rows(spectra, channels), None, steps)
            return components(dictionary, solver.codes(state), channels, rtf).speech

        return enhance
