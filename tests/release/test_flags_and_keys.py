"""Every flag and every config key of a release, in commands that a user could have written."""

import json
import shutil
import sys
from pathlib import Path

import pytest
import soundfile
import torch

from support import calm, windy, write


@pytest.fixture
def run(cli, tmp_path):
    """Run one command line beside `calm.wav`, `windy.wav` and a small `model`."""
    shutil.copytree(Path(__file__).parent / "0.1.0" / "model", tmp_path / "model")
    write(tmp_path / "calm.wav", calm(1.5))
    write(tmp_path / "windy.wav", windy(1.5))
    # The present number, so that other tests run as before.
    return lambda line: cli(*line.replace("THREADS", str(torch.get_num_threads())).split())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "written"),
    [
        ("enhance windy.wav --no-contact -q", "windy_enhanced.wav"),
        ("enhance windy.wav --contact calm.wav --contact-channel 1 -o a.wav --plot", "a.wav.png"),
        (
            "enhance windy.wav --output a.wav --method fusion --model model --device cpu --live "
            "--max-attenuation 20 --threads THREADS --acoustic-channel 0 --no-align --overwrite "
            "--float --quiet",
            "a.wav",
        ),
        (
            "demo -o a --output b --method fusion --model model --device cpu --overwrite",
            "b/enhanced.wav",
        ),
        ("train -m dict=wind atoms=4 updates=1 output=a", "a/0_wind/wind.safetensors"),
        *(
            (
                f"train dict={name} data=calm.wav minutes=0.02 download_to=data atoms=4 lambda=0.1 "
                "updates=1 solver=fista steps=2 precision=float32 seed=1 device=cpu output=a "
                f"name={name} channel=0 bandwidth=2000 level=0.1 {own}",
                f"a/{name}.safetensors",
            )
            for name, own in {
                "speech": "",
                "wind": "simulated_minutes=0.04",
                "contact_noise": "simulated_minutes=0.04 pauses_only=true leak=windy.wav",
            }.items()
        ),
        (
            "train-network speech=calm.wav wind=windy.wav pairs=calm.wav pair_share=0.5 "
            "validation=calm.wav init=model network.channels=4 network.hidden=8 schedule.steps=1 "
            "schedule.batch=2 schedule.seconds=1 schedule.learning_rate=0.001 "
            "schedule.weight_decay=0 schedule.seed=1 loss.lost_speech=1 loss.disturbance=0.1 "
            "loss.envelope=0.5 loss.snr=0 checkpoint_every=1 validate_every=1 workers=0 "
            "threads=THREADS device=cpu output=a",
            "a/network.safetensors",
        ),
        ("enhance windy.wav --keep wearer --model small -o a.m4a", "a.m4a"),
        ("export --model model --format c --keep voices -o a", "a/example.c"),
        ("export --model model --format onnx --int8 -o a.onnx", "a.onnx"),
        (
            "train-network noise=windy.wav exclude=[tram_*] init=model init_share=0.5 "
            "teacher=model network.lookahead=1 schedule.steps=1 schedule.batch=1 "
            "schedule.seconds=1 schedule.echo=2 loss.colour=0.1 loss.teacher=0.5 "
            "loss.residual=0 workers=0 output=a",
            "a/network.safetensors",
        ),
        (
            "train dict=joint speech=calm.wav wind=windy.wav noise=windy.wav "
            "pairs=calm.wav pair_share=0.5 exclude=[tram_*] init=null atoms=4 noise_atoms=2 "
            "lambda=0.2 minutes=0.02 updates=1 start.speech.level=0.1 start.wind.bandwidth=2000 "
            "start.wind.simulated_minutes=0.04 start.contact_noise.simulated_minutes=0.04 "
            "unroll.steps=1 unroll.rtf_updates=1 schedule.steps=1 schedule.batch=1 "
            "schedule.seconds=1 schedule.learning_rate=0.01 schedule.constants_rate=0.01 "
            "schedule.wiener_rate=0 loss.lost_speech=1 loss.disturbance=1 loss.colour=1 "
            "loss.envelope=1 loss.snr=1 checkpoint_every=1 output=a",
            "a/joint.safetensors",
        ),
        ("enhance windy.wav --acoustic-channel 0,1 --no-contact --keep-channels -o a.wav", "a.wav"),
        ("enhance windy.wav --format same", "windy_enhanced.wav"),
        ("export --model model --format c --int8 --prefix mine -o a", "a/example.c"),
        (
            "train-network rooms=calm.wav network.channels=2 network.hidden=2 network.backward=2 "
            "loss.recogniser=0 schedule.steps=1 schedule.batch=1 schedule.seconds=1 workers=0 "
            "output=a",
            "a/network.safetensors",
        ),
        (
            "train dict=joint atoms=4 noise_atoms=2 wide_atoms=2 minutes=0.02 updates=1 "
            "schedule.steps=1 schedule.batch=1 schedule.pricing_rate=0.01 loss.recogniser=0 "
            "loss.residual=0.01 output=a",
            "a/joint.safetensors",
        ),
        (
            "train-combiner speech=calm.wav wind=windy.wav noise=windy.wav responses=calm.wav "
            "exclude=[tram_*] pairs=null pair_share=0 network=model transfer_steps=1 steps=1 "
            "batch=1 seconds=1 learning_rate=0.01 loss.lost_speech=1 loss.disturbance=1 "
            "loss.colour=1 loss.envelope=1 loss.snr=1 seed=1 device=cpu output=a",
            "a/combiner.safetensors",
        ),
        (
            "train-roles speech=null wind=windy.wav noise=windy.wav pairs=calm.wav pair_share=0.5 "
            "responses=calm.wav exclude=[tram_*] voices=8 scenes=6 steps=2 seed=1 device=cpu "
            "output=a",
            "a/judge.safetensors",
        ),
    ],
)
def test_a_command_writes_its_file(line, written, run, tmp_path):
    result = run(line)
    assert result.status == 0, result.err
    assert (tmp_path / written).stat().st_size


@pytest.mark.parametrize("raw", ["u8", "s16le", "s24le", "s32le", "f32le"])
def test_raw_pipes(raw, run, monkeypatch):
    Path("silence").write_bytes(bytes(600 * 2 * int(raw[1:].removesuffix("le")) // 8))
    line = f"enhance - -o a.wav --method mvdr --raw {raw} --rate 8000 --channels 2"
    with open("silence") as pipe:
        monkeypatch.setattr(sys, "stdin", pipe)
        assert run(line).status == 0
    assert (soundfile.info("a.wav").frames, soundfile.info("a.wav").samplerate) == (600, 8000)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (
            "adapt calm.wav -o a --output b --wind windy.wav --steps 1 --acoustic-channel 1 "
            "--noise windy.wav --contact-channel 0 --model model --device cpu --overwrite",
            "s of speech or more",
        ),
        ("export -o a --output model/network.safetensors --model model --overwrite", "is an input"),
    ],
)
def test_a_slow_command_takes_its_flags_and_gets_as_far_as_its_input(line, cause, run):
    run(line).assert_refused(cause)


@pytest.mark.slow
def test_the_benchmark(run):
    flags = "--audio windy.wav --speech calm.wav --threads THREADS --quick --device cpu"
    assert "[loop]" in run(f"benchmark --only loop {flags}").out
    sections = "fusion solvers loop offline stream c training scaling"
    assert run(f"benchmark --only {sections} --help").status == 0


@pytest.mark.slow
def test_the_sweep(run):
    settings = {"method": "fusion", "lambda": 0.1, "eta": 0.5, "solver": "fista", "steps": 2}
    settings |= {"rtf_updates": 1, "precision": "float32", "model": "model", "data": "calm.wav"}
    settings |= {"noise": "windy.wav", "channels": [0, 1], "snr": -5, "shielding": [10, 20]}
    settings |= {"seconds": 1, "seed": 1, "batch": 2, "device": "cpu", "output": "a"}
    settings |= {"keep": "voices", "background": "windy.wav", "background_snr": 5, "mos": False}
    settings |= {"talker": "windy.wav", "talker_snr": 10, "clipping": 0.1, "examples": 1}
    settings |= {"noise_channels": [0, 1], "microphones": 2, "coherence": 0.5, "asr": None}
    settings |= {"transcripts": None, "language": None}
    line = " ".join(f"{key}={value}".replace(" ", "") for key, value in settings.items())
    line = line.replace("None", "null")
    assert run(f"sweep {line}").status == 0
    used = json.loads(Path("a/job.json").read_text())["config"]
    assert {key: used[key] for key in settings} == settings
    assert run("report a").status == 0


@pytest.mark.parametrize("name", ["baselines", "etas", "lambdas"])
def test_the_presets(name, run):
    assert "seconds: 4" in run(f"sweep experiment={name} --cfg job").out


@pytest.mark.parametrize("flag", ["-h", "--help", "--version"])
def test_help_and_version(flag, run):
    result = run(flag)
    assert (result.status, bool(result.out)) == (0, True)
