"""Fit the `learned` method to your device, from a few minutes of calm two-channel speech.

A fifth of the speech is held out, and scored in wind at -5 and 5 dB before and after.
"""

from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path

from omegaconf import OmegaConf

from windfuse_torch.audio.finding import find_audio
from windfuse_torch.cli.configs import CONF
from windfuse_torch.cli.options import Parser, positive
from windfuse_torch.devices import resolve_device
from windfuse_torch.evaluation.metrics import before_and_after
from windfuse_torch.files import check_writable, identity, read_text, refuse_input
from windfuse_torch.recordings.loading import load_clips
from windfuse_torch.storage import Parts, load_network, refuse_model_as_output, save_parts
from windfuse_torch.training.loss import LossWeights
from windfuse_torch.training.network.adaptation import adapt
from windfuse_torch.training.network.batches import Schedule


def main(arguments: Sequence[str]) -> int:
    config, own = (
        OmegaConf.create(read_text(CONF / f"{n}.yaml")) for n in ("train_network", "adapt")
    )
    parser = Parser("adapt", __doc__)
    parser.add_argument("data", nargs="+", metavar="DATA", help="files, a folder, a glob or a list")
    parser.add_argument("-o", "--output", type=Path, default=Path("my_device.safetensors"))
    parser.add_argument("--wind", metavar="PATH", help="wind recordings to add to simulated wind")
    parser.add_argument("--noise", metavar="PATH", help="recordings of other noise to remove")
    parser.add_argument("--steps", type=positive, default=own.steps)
    parser.add_argument("--acoustic-channel", type=int, default=0, metavar="N")
    parser.add_argument("--contact-channel", type=int, default=1, metavar="N")
    parser.add_model()
    parser.add_device()
    parser.add_overwrite()
    args = parser.parse_args(arguments)
    if args.acoustic_channel == args.contact_channel:
        parser.error("--acoustic-channel and --contact-channel must differ")
    sources = find_audio([*args.data, *filter(None, [args.wind, args.noise])])
    refuse_input(args.output, set(map(identity, sources)))
    refuse_model_as_output(args.output, args.model)
    check_writable(args.output, args.overwrite)
    schedule = replace(
        Schedule(**config.schedule), steps=args.steps, learning_rate=own.learning_rate
    )
    wind, noise = (
        [clip[0] for clip in load_clips(source, [0])] if source else []
        for source in (args.wind, args.noise)
    )
    result = adapt(
        load_network(args.model).to(resolve_device(args.device)),
        load_clips(args.data, [args.acoustic_channel, args.contact_channel]),
        wind,
        noise,
        schedule,
        LossWeights(**config.loss),
    )
    save_parts(args.output, Parts(network=result.network), {"adaptation": asdict(schedule)})
    print(
        f"Trained on {result.trained_seconds:.0f} s. "
        f"Scores on {result.held_out_seconds:.0f} s held out, with wind at -5 and 5 dB:"
    )
    print(before_and_after(result.before, result.after))
    if any(result.after[key] < result.before[key] for key in ("pesq", "stoi")):
        print("A score fell. More speech may help; otherwise keep the model you had.")
    print(f"Wrote {args.output}; use it with --model")
    return 0
