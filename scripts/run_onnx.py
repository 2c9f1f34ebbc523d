"""Enhance a 16 kHz, two-channel, 16-bit WAV with NumPy and onnxruntime alone.

windfuse export -o windfuse.onnx
python scripts/run_onnx.py windfuse.onnx noisy.wav enhanced.wav
"""

import sys
import wave

import numpy as np
import onnxruntime

FRAME = 512
HOP = 256
WINDOW = np.sin(np.pi * np.arange(FRAME) / FRAME)


def enhance(model: str, channels: np.ndarray) -> np.ndarray:
    """Map float (2, time) to (time,). Each turn of the loop is one 16 ms step of a device."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1  # A step is too small to share.
    session = onnxruntime.InferenceSession(model, options)
    state = np.zeros(session.get_inputs()[1].shape, np.float32)
    padded = np.pad(channels, [(0, 0), (HOP, 3 * HOP)], mode="edge")
    output = np.zeros(padded.shape[1])
    for start in range(0, padded.shape[1] - FRAME + 1, HOP):
        frame = padded[:, start : start + FRAME]
        offset = frame @ WINDOW**2 / HOP
        spectra = np.fft.rfft((frame - offset[:, None]) * WINDOW)
        pairs = np.stack([spectra.real, spectra.imag], axis=1).astype(np.float32)
        speech, state = session.run(None, {"spectra": pairs, "state": state})
        output[start : start + FRAME] += np.fft.irfft(speech[0] + 1j * speech[1]) * WINDOW
    # One hop of padding, and the network's look-ahead.
    late = HOP * (1 + int(session.get_modelmeta().custom_metadata_map["delay_frames"]))
    return output[late : late + channels.shape[1]]


if __name__ == "__main__":
    model, source, target = sys.argv[1:]
    with wave.open(source) as file:
        if file.getparams()[:3] != (2, 2, 16_000):
            sys.exit(f"{source}: must be 16 kHz, two-channel, 16-bit")
        samples = np.frombuffer(file.readframes(file.getnframes()), "<i2").reshape(-1, 2)
    speech = enhance(model, samples.T / 32768)
    with open(target, "xb") as new, wave.open(new, "wb") as file:
        file.setparams((1, 2, 16_000, 0, "NONE", ""))
        file.writeframes((speech * 32768).round().clip(-32768, 32767).astype("<i2").tobytes())
