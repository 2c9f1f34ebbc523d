"""Programs and hosts that were written against a release's header and plug-in."""

import ctypes
import shutil
import subprocess
from pathlib import Path

import pytest

FILES = Path(__file__).parent / "0.2.0"
HEADER_0_3 = Path(__file__).parent / "0.3.0"
pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")

PROGRAM = """
#include <math.h>
#include <stdlib.h>
#include "windfuse.h"

int main(void)
{
    static float acoustic[4800], contact[4800], speech[4800];
    windfuse *first = windfuse_create(16000);
    windfuse *second = windfuse_init(malloc(windfuse_size(48000)), 48000);
    for (int i = 0; i < 4800; i++) acoustic[i] = contact[i] = sinf(0.1f * i);
    if (windfuse_set_max_attenuation(first, 0.0f) || windfuse_keep_wearer(second, 0)) return 1;
    windfuse_process(second, acoustic, NULL, speech, 4800);
    windfuse_reset(second);
    windfuse_process(first, acoustic, contact, speech, 4800);
    if (fabsf(speech[4000] - acoustic[4000 - windfuse_latency(first)]) > 1e-4f) return 2;
    windfuse_destroy(first);
    return 0;
}
"""

TWO_MICROPHONES = """
#include <math.h>
#include <stdlib.h>
#include "windfuse.h"

int main(void)
{
    static float acoustic[4800], speech[4800];
    const float *others[] = {acoustic};
    windfuse *first = windfuse_create_with(16000, 1);
    windfuse *second = windfuse_init_with(malloc(windfuse_size_with(48000, 1)), 48000, 1);
    for (int i = 0; i < 4800; i++) acoustic[i] = sinf(0.1f * i);
    if (!first || !second || windfuse_set_max_attenuation(first, 0.0f)) return 1;
    windfuse_process_with(second, acoustic, NULL, others, speech, 4800);
    windfuse_process_with(first, acoustic, NULL, others, speech, 4800);
    if (fabsf(speech[4000] - acoustic[4000 - windfuse_latency(first)]) > 1e-4f) return 2;
    windfuse_destroy(first);
    return 0;
}
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("program", "header"),
    [
        (PROGRAM, FILES),
        (PROGRAM, "library"),
        (TWO_MICROPHONES, HEADER_0_3),
        (TWO_MICROPHONES, "library"),
    ],
    ids=["0.2.0", "0.2.0 with today's header", "0.3.0", "0.3.0 with today's header"],
)
def test_a_program_builds_and_runs_with_its_own_header_or_todays(program, header, cli):
    assert cli("export", "--model", FILES / "model", "--format", "c", "-o", "library").status == 0
    Path("program.c").write_text(program)
    subprocess.run(["cc", f"-I{header}", "program.c", "library/windfuse.c", "-lm"], check=True)
    assert subprocess.run(["./a.out"]).returncode == 0


class Descriptor(ctypes.Structure):
    _fields_ = [
        ("id", ctypes.c_ulong),
        ("label", ctypes.c_char_p),
        ("properties", ctypes.c_int),
        ("texts", ctypes.c_char_p * 3),
        ("port_count", ctypes.c_ulong),
        ("kinds", ctypes.POINTER(ctypes.c_int)),
        ("names", ctypes.POINTER(ctypes.c_char_p)),
    ]


@pytest.mark.slow
def test_the_plug_ins_label_and_ports(cli, monkeypatch):
    monkeypatch.setenv("CFLAGS", "-O0")
    assert cli("export", "--model", FILES / "model", "--format", "ladspa").status == 0
    describe = ctypes.CDLL(str(Path("windfuse.so").resolve())).ladspa_descriptor
    describe.restype = ctypes.POINTER(Descriptor)
    plugin = describe(ctypes.c_ulong(0)).contents
    assert (plugin.id, plugin.label) == (0x574655, b"windfuse")
    assert [(plugin.names[i], plugin.kinds[i]) for i in range(plugin.port_count)] == [
        (b"Acoustic", 9),
        (b"Contact", 9),
        (b"Speech", 10),
        (b"Attenuation limit (dB)", 5),
        (b"Wearer alone", 5),
        (b"latency", 6),
    ]
    controls = [(b"Attenuation limit (dB)", 5), (b"Wearer alone", 5), (b"latency", 6)]
    since_0_3 = [
        (b"windfuse_mono", [b"Acoustic"], [b"Speech"]),
        (b"windfuse_stereo", [b"Left", b"Right"], [b"Left speech", b"Right speech"]),
        (b"windfuse_headset", [b"Acoustic", b"Other", b"Contact"], [b"Speech"]),
    ]
    for number, (label, inputs, outputs) in enumerate(since_0_3, 1):
        plugin = describe(ctypes.c_ulong(number)).contents
        assert (plugin.id, plugin.label) == (0x574655 + number, label)
        ports = [(plugin.names[i], plugin.kinds[i]) for i in range(plugin.port_count)]
        audio = [(name, 9) for name in inputs] + [(name, 10) for name in outputs]
        assert ports == audio + controls
