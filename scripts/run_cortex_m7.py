"""Cross-compile a network for a Cortex-M7, run it in QEMU, and print what it needs.

apt install gcc-arm-none-eabi libnewlib-arm-none-eabi qemu-system-arm
python scripts/run_cortex_m7.py [--int8] [MODEL]    # by default, small

QEMU counts instructions, and knows nothing of cycles.
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch

from windfuse_torch import WindFuse, WindFuseError
from windfuse_torch.benchmark.timing import Setup, Table
from windfuse_torch.dsp.resampling import resample
from windfuse_torch.dsp.spectral import HOP, SAMPLE_RATE
from windfuse_torch.export.c_source import library_files, write_files
from windfuse_torch.native.compiler import FAST, run_tool
from windfuse_torch.reporting.tables import format_table

_MAIN = Path(__file__).with_name("cortex_m7.c").absolute()
_COMPILE = ["arm-none-eabi-gcc", *FAST, "-Wall", "-Wextra", "-Werror"]
_COMPILE += "-mcpu=cortex-m7 -mthumb -mfpu=fpv5-sp-d16 -mfloat-abi=hard".split()
_LINK = "-lm --specs=rdimon.specs -Wl,--section-start=.vectors=0 -o board.elf".split()
_EMULATE = "qemu-system-arm -machine mps2-an500 -cpu cortex-m7 -icount shift=0 -semihosting".split()
_EMULATE += "-display none -monitor none -serial none -kernel board.elf".split()


def on_cortex_m7(model: WindFuse, int8: bool, seconds: float = 2) -> Table:
    """Flash is the library's code and constants; RAM is one stream and the stack that it took."""
    assert model.learned is not None
    clip = Setup(torch.device("cpu"), 1).clip(seconds)
    table = [["Hz", "flash, kB", "RAM, kB", "million instructions per second", "dB from Python"]]
    with TemporaryDirectory() as name:
        folder = Path(name)
        write_files(library_files(model.learned, int8=int8), folder)
        run_tool([*_COMPILE, "-c", "windfuse.c"], folder)
        sizes = run_tool(["arm-none-eabi-size", "windfuse.o"], folder).splitlines()[1].split()
        code, data, zeroed = map(int, sizes[:3])
        for rate in (SAMPLE_RATE, 48_000):
            hop = HOP * rate // SAMPLE_RATE
            channels = resample(clip, SAMPLE_RATE, rate)
            channels.unfold(1, hop, hop).transpose(0, 1).numpy().tofile(folder / "input.f32")
            run_tool([*_COMPILE, f"-DRATE={rate}", "-I.", _MAIN, "windfuse.o", *_LINK], folder)
            instructions, stream, stack, latency = map(int, run_tool(_EMULATE, folder).split())
            output = np.fromfile(folder / "output.f32", np.float32)
            found = output[latency:]
            expected = model.stream(rate).process(*channels).numpy()[: len(found)]
            figures = (
                (code + data) / 1e3,
                (data + zeroed + stream + stack) / 1e3,
                instructions / 1e6 / (len(output) / rate),
                20 * np.log10(np.linalg.norm(expected) / np.linalg.norm(found - expected)),
            )
            table.append([str(rate), *(f"{each:.0f}" for each in figures)])
    return table


if __name__ == "__main__":
    try:
        paths = [each for each in sys.argv[1:] if each != "--int8"]
        chosen = WindFuse.from_pretrained(paths or "small", "learned")
        print(format_table(on_cortex_m7(chosen, "--int8" in sys.argv)))
    except WindFuseError as error:
        sys.exit(str(error))
