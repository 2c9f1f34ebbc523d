import io
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import soundfile
import torch

from support import snr_db, stream_through, windy, write
from windfuse_torch import WindFuse

COMMAND = [sys.executable, "-m", "windfuse_torch", "enhance", "-", "-o", "-"]


def default_signals():
    """A job in the background, or under nohup, would ignore these."""
    for number in (signal.SIGINT, signal.SIGHUP):
        signal.signal(number, signal.SIG_DFL)


@pytest.mark.slow
def test_wav_goes_through_a_pipe(tmp_path):
    source = write(tmp_path / "a.wav", windy(1), 44_100, subtype="PCM_24", format="WAVEX")
    output = subprocess.run(COMMAND, input=source.read_bytes(), capture_output=True, check=True)
    speech, rate = soundfile.read(io.BytesIO(output.stdout), dtype="float32")
    channels = torch.from_numpy(soundfile.read(source, dtype="float32")[0].T)
    expected = stream_through(WindFuse.from_pretrained().stream(rate), channels, 999)
    assert snr_db(expected, torch.from_numpy(speech)) > 70


@pytest.mark.slow
def test_raw_pcm_is_written_as_it_is_read():
    data, pipes = windy(1).T.contiguous().numpy().tobytes(), subprocess.PIPE
    # The channels are named, since their first roles would depend on the timing of the reads.
    command = [
        *COMMAND,
        "--raw=f32le",
        "--rate=16000",
        "--acoustic-channel=0",
        "--contact-channel=1",
    ]
    with subprocess.Popen(command, stdin=pipes, stdout=pipes) as process:
        process.stdin.write(data[: 8 * 1024 + 3])  # It ends inside a sample.
        process.stdin.flush()
        early = process.stdout.read1(4 * 512)  # This would block if output waited for the end.
        rest = process.communicate(data[8 * 1024 + 3 :])[0]
    speech = torch.tensor(np.frombuffer(early + rest, "<f4"))
    assert snr_db(stream_through(WindFuse.from_pretrained().stream(), windy(1), 999), speech) > 70


@pytest.mark.parametrize(("data", "cause"), [(b"", "is empty"), (bytes(99), "pass --raw")])
def test_a_pipe_that_is_not_audio_is_refused(data, cause, cli, stdin):
    stdin(data)
    cli("enhance", "-", "-o", "-").assert_refused("standard input", cause)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="sends signals")
@pytest.mark.parametrize(
    ("stop", "target"), [("SIGINT", "b.wav"), ("SIGTERM", "b.caf"), ("SIGHUP", "b.flac")]
)
def test_an_interrupt_finishes_a_live_capture(stop, target, tmp_path):
    with subprocess.Popen(
        [*COMMAND[:-1], target, "--raw=s16le", "--rate=16000"],
        cwd=tmp_path,
        stdin=subprocess.PIPE,
        stderr=subprocess.PIPE,
        preexec_fn=default_signals,
    ) as process:
        process.stdin.write(bytes(40_000))
        process.stdin.flush()
        while process.poll() is None and not any(tmp_path.iterdir()):
            time.sleep(0.05)
        process.send_signal(signal.Signals[stop])
        assert process.stderr.read() == f"Stopped. Wrote {target}\n".encode()
    assert (process.returncode, [path.name for path in tmp_path.iterdir()]) == (0, [target])
    assert soundfile.info(tmp_path / target).frames == 10_000


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="sends signals")
def test_a_closed_terminal_leaves_nothing_behind(tmp_path):
    source = write(tmp_path / "a.wav", windy()[:1].tile(100))
    command = [*COMMAND[:-3], source]
    with subprocess.Popen(command, stderr=subprocess.PIPE, preexec_fn=default_signals) as process:
        while process.poll() is None and not any(tmp_path.glob(".windfuse-*")):
            time.sleep(0.05)
        process.send_signal(signal.SIGHUP)
        assert process.stderr.read() == b"windfuse: interrupted\n"
    assert (process.returncode, list(tmp_path.iterdir())) == (130, [source])
