"""Fit the `learned` method to your device, from a few minutes of calm two-channel speech.

A fifth of the speech is held out, and scored in wind at -5 and 5 dB before and after. If it is
interrupted, the same command goes on from where it stopped.
"""

import argparse
import logging
import sys
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from windfuse_torch.cli.configs import CONF
from windfuse_torch.cli.options import Parser, positive
from windfuse_torch.cli.unused import warn_of_unused_flags
from windfuse_torch.data import Scenes
from windfuse_torch.data.corpus import find_corpus
from windfuse_torch.data.dataset import check_noise_channels
from windfuse_torch.data.sources import Reader
from windfuse_torch.devices import resolve_device
from windfuse_torch.files import check_writable, identity, read_text, refuse_input
from windfuse_torch.metrics.scores import before_and_after
from windfuse_torch.nn.loss import LossWeights
from windfuse_torch.storage import (
    Parts,
    load_network,
    load_parts,
    refuse_model_as_output,
    save_parts,
)
from windfuse_torch.training.checkpoints import Checkpoint, OtherSettingsError
from windfuse_torch.training.network.adaptation import adapt, duration, own_loss, split_pairs
from windfuse_torch.training.network.batches import Schedule
from windfuse_torch.training.settings import has_shards

_SOURCES = ("data", "contact", "wind", "wind_contact", "noise", "noise_contact")


def main(arguments: Sequence[str]) -> int:
    """Run `windfuse adapt`, and return its exit status."""
    defaults = OmegaConf.create(read_text(CONF / "train_network.yaml"))
    own_defaults = OmegaConf.create(read_text(CONF / "adapt.yaml"))
    args = _parse(arguments, own_defaults.steps)
    _check_files(args)
    logging.basicConfig(stream=sys.stdout, format="%(message)s")
    logging.getLogger("windfuse_torch").setLevel(logging.INFO)

    network = load_network(args.model).to(resolve_device(args.device))
    record = load_parts(args.model, ["network"])[0].training
    schedule = replace(
        Schedule(**defaults.schedule), steps=args.steps, learning_rate=own_defaults.learning_rate
    )
    channels = [args.acoustic_channel, args.contact_channel]
    pairs = Reader(columns=args.columns).pairs(args.data, args.contact, channels)
    training, held_out = split_pairs(pairs)
    scenes = Scenes(
        pairs=training,
        wind=args.wind,
        noise=args.noise,
        wind_contact=args.wind_contact,
        noise_contact=args.noise_contact,
        noise_channels=args.noise_channels or (None if channels == [0, 1] else channels),
        columns=args.columns,
        sensor_share=None,
        seed=schedule.seed,
    )
    # The model's own share, so that it does not forget gusts.
    scenes.maker = replace(scenes.maker, sudden_share=record.get("sudden_share", 0))
    loss = own_loss(record, LossWeights(**defaults.loss))
    settings = {
        "adaptation": asdict(schedule),
        "loss": asdict(loss.weights),
        "sudden_share": scenes.maker.sudden_share,
    }
    checkpoint = _checkpoint(args, settings)

    result = adapt(network, scenes, held_out, schedule, loss, checkpoint)
    save_parts(args.output, Parts(network=result.network), settings)
    checkpoint.path.unlink()
    print(
        f"Trained on {duration(training):.0f} s. "
        f"Scores on {duration(held_out):.0f} s held out, with wind at -5 and 5 dB:"
    )
    print(before_and_after(result.before, result.after))
    if any(result.after[key] < result.before[key] for key in ("pesq", "stoi")):
        print("A score fell. More speech may help; otherwise keep the model you had.")
    print(f"Wrote {args.output}; use it with --model")
    return 0


def _parse(arguments: Sequence[str], steps: int) -> argparse.Namespace:
    parser = Parser("adapt", __doc__)
    add = parser.add_argument
    add("data", nargs="+", metavar="DATA", help="files, a folder, a glob, a list or Parquet shards")
    add("-o", "--output", type=Path, default=Path("my_device.safetensors"))
    add("--contact", metavar="PATH", help="the sensor's own folder, paired with DATA by name")
    add("--wind", metavar="PATH", help="wind to add to simulated wind, with or without the sensor")
    add("--wind-contact", metavar="PATH", help="the sensor's own folder for --wind")
    add("--noise", metavar="PATH", help="recordings of other noise, with or without the sensor")
    add("--noise-contact", metavar="PATH", help="the sensor's own folder for --noise")
    add("--steps", type=positive, default=steps)
    add("--acoustic-channel", type=int, default=0, metavar="N")
    add("--contact-channel", type=int, default=1, metavar="N")
    add(
        "--noise-channels",
        type=channel_numbers,
        metavar="N[,N]",
        help="the microphone and any sensor in --wind and --noise; by default as in DATA. "
        "For stereo from two microphones, give 0",
    )
    add(
        "--columns",
        type=lambda text: text.split(","),
        metavar="ACOUSTIC,CONTACT",
        help="the audio columns of Parquet shards",
    )
    parser.add_model()
    parser.add_device()
    parser.add_overwrite()
    args = parser.parse_args(arguments)
    if args.acoustic_channel == args.contact_channel:
        parser.error("--acoustic-channel and --contact-channel must differ")
    for name in ("wind", "noise"):
        if getattr(args, f"{name}_contact") and not getattr(args, name):
            parser.error(f"--{name}-contact needs --{name}, the microphone's files")
    return args


def channel_numbers(text: str) -> list[int]:
    """Parse "0" or "0,1"."""
    channels = [int(each) for each in text.split(",")]
    check_noise_channels(channels)
    return channels


def _check_files(args: argparse.Namespace) -> None:
    """Refuse a source with no audio, and an output that would replace an input."""
    sources = filter(None, (getattr(args, name) for name in _SOURCES))
    entries = [entry for source in sources for entry in find_corpus(source, None, args.columns)]
    refuse_input(args.output, {identity(path) for entry in entries for path in entry.files})
    refuse_model_as_output(args.output, args.model)
    check_writable(args.output, args.overwrite)
    warn_of_unused_flags("adapt", args, has_shards=has_shards(entries))


def _checkpoint(args: argparse.Namespace, settings: dict[str, Any]) -> Checkpoint:
    """Return the one beside the output. With --overwrite, that of another command is dropped."""
    flags = {key: value for key, value in vars(args).items() if key != "overwrite"}
    name = f"{args.output.stem}_adaptation"
    advice = "To resume, run the same command again"
    checkpoint = Checkpoint(args.output.parent, name, flags | settings, advice)
    try:
        checkpoint.load()
    except OtherSettingsError as error:
        if not args.overwrite:
            raise OtherSettingsError(f"{error}, or pass --overwrite") from None
        checkpoint.path.unlink()
    return checkpoint
