"""A feature loss: how differently a speech recogniser's first layers encode two signals."""

import inspect

import torch
from torch import Tensor, nn
from torch.nn.functional import gelu, pad

from windfuse_torch.dsp.spectral import power
from windfuse_torch.errors import WindFuseError, one_line

MODEL = "openai/whisper-tiny"  # Word errors are reported with a larger one, which no loss sees.
_LAYERS = 3
_COMPARED = 2  # The last ones.
_LEVEL = 0.05  # Of speech as it is usually recorded; a scene's has unit RMS.
_FLOOR = 1e-6  # About 80 dB under that speech's peaks, where Whisper's own floor lies.


class Recogniser(nn.Module):
    """The first layers of Whisper's encoder, frozen, on as many positions as a clip needs.

    They have positions for 30 s, and ignore the rest of a longer clip.
    """

    filters: Tensor

    def __init__(self) -> None:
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
        self.encoder.float().eval().requires_grad_(False)
        # Older releases of transformers demand a mask for the heads, and newer ones have none.
        accepted = inspect.signature(self.encoder.layers[0].forward).parameters
        self.no_masks = {name: None for name in accepted if name.endswith("_mask")}
        self.front = WhisperFeatureExtractor()
        self.register_buffer("filters", torch.from_numpy(self.front.mel_filters).float().T)

    def forward(self, speech: Tensor) -> Tensor:
        """Map (batch, time) speech at 16 kHz and unit RMS to (batch, layer, T, size) features."""
        encoder = self.encoder
        mels = self._log_mels(speech).to(encoder.dtype)
        values = gelu(encoder.conv2(gelu(encoder.conv1(mels)))).mT
        positions = encoder.embed_positions.weight
        values = values[:, : len(positions)] + positions[: values.shape[1]]
        outputs = []
        for layer in encoder.layers:
            result = layer(values, **self.no_masks)
            values = result[0] if isinstance(result, tuple) else result
            outputs.append(values)
        return torch.stack(outputs[-_COMPARED:], dim=1)

    def distance(self, speech: Tensor, features: Tensor) -> Tensor:
        """Return the (batch,) mean distance from a target's `features`, over their spread."""
        features = features.float()
        spread = (features - features.mean(2, keepdim=True)).abs().mean((2, 3)).clamp(min=1e-6)
        return ((self(speech).float() - features).abs().mean((2, 3)) / spread).mean(1)

    def _log_mels(self, speech: Tensor) -> Tensor:
        """Return Whisper's input, (batch, 80, T), with a fixed floor so that it is smooth."""
        size = self.front.n_fft
        speech = pad(speech.to(self.filters.dtype), (0, max(0, size - speech.shape[-1])))
        taper = torch.hann_window(size, dtype=speech.dtype, device=speech.device)
        frames = _LEVEL * speech.unfold(-1, size, self.front.hop_length) * taper
        return (self.filters @ power(torch.fft.rfft(frames)).mT + _FLOOR).log10() / 4 + 1
