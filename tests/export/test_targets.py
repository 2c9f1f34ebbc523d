"""Builds for other systems. Zig takes minutes for its own libraries, so these run on request."""

import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch

from support import snr_db, windy
from windfuse_torch import WindFuse
from windfuse_torch.export.c_source import library_files
from windfuse_torch.export.ladspa import TARGETS
from windfuse_torch.native.compiler import FAST, build, cross_compiler, fixed_files
from windfuse_torch.storage import load_network

WINE = shutil.which("wine") or shutil.which("/usr/lib/wine/wine64")
HEADER = Path("/usr/include/ladspa.h")
pytestmark = pytest.mark.skipif(
    not os.environ.get("WINDFUSE_TEST_COMPILE"), reason="set WINDFUSE_TEST_COMPILE=1"
)

HOST = """
#include <stdio.h>
#include <windows.h>
#include "ladspa.h"

int main(void)
{
    static float sound[16000], limit = 100, wearer, latency;
    float *ports[] = {sound, sound, &limit, &wearer, &latency};
    FARPROC entry = GetProcAddress(LoadLibraryA("windfuse.dll"), "ladspa_descriptor");
    const LADSPA_Descriptor *mono = ((LADSPA_Descriptor_Function)entry)(1);
    void *plugin = mono->instantiate(mono, 16000);
    for (unsigned n = 0; n < mono->PortCount; n++) mono->connect_port(plugin, n, ports[n]);
    FILE *file = fopen("sound.f32", "r+b");
    size_t count = fread(sound, sizeof(float), 16000, file);
    mono->activate(plugin);
    mono->run(plugin, count);
    rewind(file);
    fwrite(sound + (int)latency, sizeof(float), count - (int)latency, file);
    return fclose(file);
}
"""


def test_the_plug_in_for_macos_is_a_library_for_arm(cli):
    assert cli("export", "--model", "small", "--format", "ladspa", "--target", "macos").status == 0
    content = Path("windfuse.so").read_bytes()
    magic, processor, _, kind = np.frombuffer(content[:16], "<u4")
    assert (magic, processor, kind) == (0xFEEDFACF, 0x0100000C, 6)
    assert b"_ladspa_descriptor" in content


@pytest.mark.skipif(not (WINE and HEADER.exists()), reason="needs Wine and ladspa.h")
def test_the_plug_in_and_the_example_run_under_wine(cli, tmp_path, monkeypatch):
    def run(files, given=b""):
        compiler = cross_compiler(TARGETS["windows"], "a test")
        Path("program.exe").write_bytes(build(files, [*FAST, "-s", "-fPIC"], compiler))
        command = [WINE, "program.exe", "16000"]
        return subprocess.run(command, input=given, stdout=subprocess.PIPE, check=True).stdout

    def assert_streamed(found, acoustic, contact):
        expected = WindFuse.from_pretrained("small").stream().process(acoustic, contact)[:15_000]
        assert snr_db(expected, torch.tensor(np.frombuffer(found, np.float32))[:15_000]) > 60

    monkeypatch.setenv("WINEPREFIX", str(tmp_path / "wine"))
    monkeypatch.setenv("WINEDLLOVERRIDES", "mscoree,mshtml=")  # Or it offers to download them.
    assert (
        cli("export", "--model", "small", "--format", "ladspa", "--target", "windows").status == 0
    )
    acoustic, contact = windy(1)
    Path("sound.f32").write_bytes(acoustic.numpy().tobytes())
    run({"host.c": HOST, "ladspa.h": HEADER.read_text()})
    assert_streamed(Path("sound.f32").read_bytes(), acoustic, 0 * contact)
    example = library_files(load_network("small")) | fixed_files("example.c")
    assert_streamed(run(example, windy(1).T.numpy().tobytes()), acoustic, contact)
