"""How differently a speech recogniser's first layers hear two signals."""

import torch
from torch import Tensor, nn
from torch.nn.functional import gelu

from windfuse_torch.errors import WindFuseError, one_line
from windfuse_torch.functional.spectral import power

MODEL = "openai/whisper-tiny"  # Word errors are reported with a larger one, which no loss sees.
_LAYERS = 3
_COMPARED = 2  # The last ones.
_LEVEL = 0.05  # Of speech as it is usually recorded; a scene's has unit RMS.
_FLOOR = 1e-6  # About 80 dB under that speech's peaks, where Whisper's own floor lies.


class Recogniser(nn.Module):
    """Whisper's encoder, frozen, on as many positions as a scene needs."""

    filters: Tensor

    def __init__(self, dtype: torch.dtype) -> None:
        super().__init__()
        try:
            from transformers import WhisperFeatureExtractor, WhisperModel

            # The fused attention's gradient is several times slower on a CPU.
            self.encoder = WhisperModel.from_pretrained(MODEL, attn_implementation="eager").encoder
        except (ImportError, OSError) as error:
            raise WindFuseError(
                f'loss.recogniser needs pip install ".[asr]" and {MODEL} ({one_line(error)})'
            ) from error
        self.encoder.layers = self.encoder.layers[:_LAYERS]
        self.encoder.to(dtype).eval().requires_grad_(False)
        self.front = WhisperFeatureExtractor()
        self.register_buffer("filters", torch.from_numpy(self.front.mel_filters).float().T)

    def forward(self, speech: Tensor) -> Tensor:
        """Map (batch, time) to (batch, layer, T, size) features."""
        size, encoder = self.front.n_fft, self.encoder
        taper = torch.hann_window(size, device=speech.device)
        frames = _LEVEL * speech.unfold(-1, size, self.front.hop_length) * taper
        mels = (self.filters @ power(torch.fft.rfft(frames)).mT + _FLOOR).log10() / 4 + 1
        values = gelu(encoder.conv2(gelu(encoder.conv1(mels.to(encoder.dtype))))).mT
        positions = encoder.embed_positions.weight
        values, layers = values[:, : len(positions)] + positions[: values.shape[1]], []
        for layer in encoder.layers:
            result = layer(values, None)
            values = result[0] if isinstance(result, tuple) else result
            layers.append(values)
        return torch.stack(layers[-_COMPARED:], dim=1)

    def distance(self, speech: Tensor, wanted: Tensor) -> Tensor:
        """Return, for each scene, the mean absolute distance from `wanted`, over its spread."""
        wanted = wanted.float()
        spread = (wanted - wanted.mean(2, keepdim=True)).abs().mean((2, 3))
        return ((self(speech).float() - wanted).abs().mean((2, 3)) / spread).mean(1)
