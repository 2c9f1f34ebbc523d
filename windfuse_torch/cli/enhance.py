"""Remove wind and other noise from a file, two files, a folder or a pipe.

The output has the input's type, channels, rate, level, length and timing, and a video keeps its
picture. Each microphone is cleaned in its own channel. A contact sensor, which is found from its
sound unless flags name it, helps with that and is left out.
"""

import io
import sys
import warnings
from argparse import ArgumentTypeError, BooleanOptionalAction, Namespace
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import cast

import torch
from torch import Tensor
from tqdm import tqdm

from windfuse_torch.audio.encodings import VIDEO_MUXERS, WRITABLE_SUFFIXES, choose_encoding
from windfuse_torch.audio.pcm import FLOATS, INTEGERS
from windfuse_torch.audio.pipes import RAW_FORMATS, Pipe, open_pipe, open_raw, write_pipe
from windfuse_torch.audio.reading import open_audio
from windfuse_torch.audio.source import AudioFile
from windfuse_torch.audio.writing import wav_chunks, write_audio
from windfuse_torch.cli.options import Parser, positive, threads
from windfuse_torch.cli.unused import warn_of_unused_flags
from windfuse_torch.devices import resolve_device
from windfuse_torch.dsp.spectral import FRAME
from windfuse_torch.errors import WindFuseError, WindFuseWarning, one_line
from windfuse_torch.files import identity, refuse_input
from windfuse_torch.methods import METHODS
from windfuse_torch.model import WindFuse
from windfuse_torch.recordings.chain import run_stream
from windfuse_torch.recordings.enhancing import FileEnhancer
from windfuse_torch.recordings.jobs import Job, folder_jobs, output_suffix, unfinished
from windfuse_torch.recordings.ledger import Ledger
from windfuse_torch.recordings.piping import PipeEnhancer
from windfuse_torch.recordings.recording import open_recording
from windfuse_torch.recordings.roles.plan import Layout
from windfuse_torch.streaming.inputs import MOST_OTHERS

EXAMPLES = """examples:
  windfuse enhance ride.mp4                          writes ride_enhanced.mp4
  windfuse enhance ride.mp4 --no-keep-channels --format wav
  windfuse enhance air.wav --contact bone.wav -o clean.flac
  windfuse enhance card -o cleaned --skip-existing
  windfuse enhance takes -o cleaned --method fusion --plot
  sox ride.flac -t wav - | windfuse enhance - -o - | sox -t wav - clean.flac

methods:
""" + "\n".join(f"  {name:10}{method.summary}" for name, method in METHODS.items())
_MOST_NAMED = 3  # Skipped files in a folder's summary.


def _microphones(text: str) -> tuple[tuple[int, ...], ...]:
    """Parse --acoustic-channel into each talker's microphones."""
    try:
        talkers = tuple(tuple(map(int, group.split(","))) for group in text.split("+"))
    except ValueError:
        raise ArgumentTypeError(f"must be like 0, or 0,1, or 0+1, got {text!r}") from None
    if len(set(channels := sum(talkers, ()))) < len(channels):
        raise ArgumentTypeError(f"names a channel twice in {text!r}")
    if max(map(len, talkers)) > 1 + MOST_OTHERS:
        raise ArgumentTypeError(f"takes up to {1 + MOST_OTHERS} microphones on one talker")
    return talkers


def _parser() -> Parser:
    parser = Parser("enhance", __doc__, EXAMPLES)
    parser.add_argument("input", metavar="INPUT", help="a file, a folder, or - for a pipe")
    parser.add_argument("-o", "--output", help="a file, a folder, or -; default INPUT_enhanced")
    parser.add_argument(
        "--contact", type=Path, metavar="FILE", help="the contact sensor's own file, or folder"
    )
    parser.add_method()
    parser.add_model()
    parser.add_keep()
    parser.add_device()
    parser.add_argument(
        "--max-attenuation", type=float, metavar="DB", help="lower the noise by no more than this"
    )
    parser.add_argument(
        "--frame", type=positive, metavar="N", help="frame length at 16 kHz, for mvdr and color"
    )
    parser.add_argument("--live", action="store_true", help="treat a file as a live stream")
    parser.add_argument("--threads", type=threads, metavar="N", help="CPU threads to use")
    channels = parser.add_argument_group(
        "channels, counted from 0; by default found from the sound"
    )
    channels.add_argument(
        "--acoustic-channel",
        type=_microphones,
        default=(),
        metavar="N[,N]",
        help="the microphones: 0,1 are on one talker, and 0 is the reference; 0+1 are on two",
    )
    channels.add_argument("--contact-channel", type=int, metavar="N", help="the contact sensor")
    channels.add_argument("--no-contact", action="store_true", help="there is no contact sensor")
    channels.add_argument(
        "--no-align", action="store_true", help="do not shift the contact channel"
    )
    output = parser.add_argument_group("output")
    parser.add_overwrite()
    output.add_argument(
        "--skip-existing", action="store_true", help="resume: pass over inputs that are done"
    )
    output.add_argument(
        "--keep-channels",
        action=BooleanOptionalAction,
        help="clean each microphone in its own channel, or mix them to mono; "
        "by default they are kept, except in pipes and with --acoustic-channel",
    )
    output.add_argument(
        "--format",
        type=lambda text: text.lower().removeprefix("."),
        choices=["same", *sorted(suffix[1:] for suffix in WRITABLE_SUFFIXES)],
        metavar="TYPE",
        help="the outputs' type, such as wav for the sound alone; by default the same as the input",
    )
    output.add_argument(
        "--float", action="store_true", help="write float samples, which never clip"
    )
    output.add_argument(
        "--plot", action="store_true", help="also write spectrograms, as OUTPUT.png"
    )
    output.add_argument("-q", "--quiet", action="store_true", help="show only warnings and errors")
    pipes = parser.add_argument_group("pipes, which carry WAV by default")
    pipes.add_argument("--raw", choices=RAW_FORMATS, help="raw PCM of this type instead")
    pipes.add_argument("--rate", type=positive, metavar="HZ", help="of raw input")
    pipes.add_argument("--channels", type=positive, metavar="N", help="of raw input; default 2")
    return parser


def _parse(arguments: Sequence[str]) -> Namespace:
    """Parse the flags, and refuse those that contradict each other."""
    parser = _parser()
    args = parser.parse_args(arguments)
    piped = args.input == "-"
    if piped and args.output is None:
        args.output = "-"
    conflicts = {
        "--contact cannot go with --no-contact or piped input": args.contact
        and (piped or args.no_contact),
        "--plot needs files, not pipes": args.plot and "-" in (args.input, args.output),
        "--skip-existing needs files, not pipes": args.skip_existing
        and "-" in (args.input, args.output),
        "--skip-existing cannot go with --overwrite": args.skip_existing and args.overwrite,
        "--raw describes a pipe; name - as input or output": args.raw
        and "-" not in (args.input, args.output),
        "--format names outputs after their files, and a pipe has no name": args.format
        and "-" in (args.input, args.output),
        "raw input needs --rate": piped and args.raw and not args.rate,
        "--rate and --channels describe raw input; add - and --raw": (args.rate or args.channels)
        and not (piped and args.raw),
        "--float cannot go with raw output; use --raw f32le": args.float
        and args.raw
        and args.output == "-",
        "standard input is a terminal; pipe audio into it": piped and sys.stdin.isatty(),
        "standard output is a terminal; pipe it on": args.output == "-" and sys.stdout.isatty(),
    }
    for message in (message for message, found in conflicts.items() if found):
        parser.error(message)
    return args


def main(arguments: Sequence[str]) -> int:
    """Run `windfuse enhance`, and return its exit status."""
    args = _parse(arguments)
    if args.threads:
        torch.set_num_threads(args.threads)
    device = resolve_device(args.device, live=args.live or args.input == "-")
    model = WindFuse.from_pretrained(
        args.model,
        args.method,
        keep=args.keep,
        max_attenuation=args.max_attenuation,
        frame=args.frame,
    )
    warn_of_unused_flags("enhance", args, method=model.method)
    keep_channels = args.keep_channels
    if keep_channels is None:
        keep_channels = not args.acoustic_channel and "-" not in (args.input, args.output)
    enhancer = FileEnhancer(
        model.to(device),
        device,
        Layout(
            args.acoustic_channel,
            args.contact_channel,
            use_contact=not args.no_contact,
            align=not args.no_align,
            keep_channels=keep_channels,
            wearer_only=model.keep == "wearer",
            background=model.keep == "background",
            # The combiner keeps only the voice as it was, and would change a background.
            combine=model.frame == FRAME and model.keep != "background",
            contact_only=model.method == "contact",
            needs_sensor=model.keep == "wearer"
            or METHODS[model.method].without_contact != model.method,
        ),
        overwrite=args.overwrite,
        may_mix=not args.keep_channels,
        as_float=args.float,
        plot=args.plot,
        live=args.live,
        progress=not args.quiet,
    )
    if args.input == "-":
        _from_pipe(args, enhancer)
    elif args.output == "-":
        audio = open_audio(Path(args.input))
        recording = open_recording(audio, args.contact, enhancer.layout)
        _to_pipe(args, enhancer.enhanced(recording), audio, recording.kept)
        enhancer.tell(audio, recording.roles)
    else:
        return _files(args, enhancer)
    return 0


def _files(args: Namespace, enhancer: FileEnhancer) -> int:
    """Enhance a file or a folder, and return the exit status."""
    source = Path(args.input)
    without_sound: list[Path] = []
    if source.is_dir():
        if args.contact and not args.contact.is_dir():
            raise WindFuseError(f"{args.contact}: with a folder as input, --contact is a folder")
        output = Path(args.output or f"{source.resolve()}_enhanced")
        found, without_sound = folder_jobs(source, args.contact, output, args.format or "same")
    else:
        output = _target(source, args.output, args.format)
        found = [Job(source, args.contact, output)]
    ledger = Ledger(output, source.is_dir())
    enhancer = replace(enhancer, ledger=ledger)
    jobs = found
    if args.skip_existing:
        jobs = _unfinished(found, ledger, not source.is_dir() and _is_file_name(args.output))
    failed = 0
    hidden = True if args.quiet or len(jobs) <= 1 else None
    for error in tqdm(enhancer.run(jobs), total=len(jobs), unit="file", disable=hidden):
        if error:
            failed += 1
            tqdm.write(f"windfuse: {one_line(error)}", sys.stderr)
    if not args.quiet and source.is_dir():
        skipped = _describe_skipped(len(found) - len(jobs), without_sound)
        summary = f"Wrote {len(jobs) - failed} of {len(jobs)} files to {output}{skipped}"
        print(summary, file=sys.stderr)
    elif not args.quiet and not failed:
        print(f"Wrote {jobs[0].target}" if jobs else f"Skipped {source}: done", file=sys.stderr)
    return int(failed > 0)


def _unfinished(found: Sequence[Job], ledger: Ledger, is_named: bool) -> list[Job]:
    """Return the jobs that are left. The name that -o gave a file is never changed."""
    jobs = unfinished(found, ledger, renumber=not is_named)
    usual = {job.source: job.target for job in found}
    for source, _, target, _ in jobs:
        notice = f"{usual[source]}: exists, and is not noted as made from {source}"
        if target != usual[source]:
            warnings.warn(f"{notice}, which gives {target.name}", WindFuseWarning, stacklevel=2)
        elif target.is_file():
            refuse_input(target, {identity(source)} if source.exists() else ())
            raise WindFuseError(f"{notice}; name another output")
    return jobs


def _is_file_name(named: str | None) -> bool:
    """Whether -o gave a file, and not a folder or nothing."""
    return bool(named and not Path(named).is_dir() and not named.endswith(("/", "\\")))


def _target(source: Path, named: str | None, kind: str | None) -> Path:
    """Return a single file's output. `named` is what -o gave, and `kind` what --format gave."""
    if named and _is_file_name(named):
        if kind and Path(named).suffix.lower() != output_suffix(source, kind).lower():
            wanted = "its input's type" if kind == "same" else f"the type {kind}"
            raise WindFuseError(f"{named}: is not of {wanted}, as --format {kind} asks")
        return Path(named)
    target = Path(named, source.name) if named else source.with_stem(f"{source.stem}_enhanced")
    return target.with_suffix(output_suffix(source, kind or "same"))


def _describe_skipped(existing: int, without_sound: Sequence[Path]) -> str:
    """Return the end of a folder's summary."""
    text = f"; skipped {existing} already there" if existing else ""
    if without_sound:
        names = [str(path) for path in without_sound[:_MOST_NAMED]]
        names += ["..."] if len(without_sound) > _MOST_NAMED else []
        text += f"; skipped {len(without_sound)} with no sound ({', '.join(names)})"
    return text


def _from_pipe(args: Namespace, enhancer: FileEnhancer) -> None:
    """Enhance standard input live, to standard output or to a file."""
    with ExitStack() as cleanup:
        pipe = Pipe(cast(io.BufferedReader, sys.stdin.buffer), cleanup)
        cleanup.enter_context(pipe.ended_by_interrupt(once=args.output == "-"))
        if args.raw:
            audio = open_raw(pipe, args.rate, args.channels or 2, RAW_FORMATS[args.raw])
        else:
            audio = open_pipe(pipe)
        live = PipeEnhancer(
            enhancer.model,
            audio,
            enhancer.layout,
            partial(enhancer.tell, audio),
            partial(enhancer.inform, audio),
        )
        speech = run_stream(live, pipe.blocks(audio))
        if args.output == "-":
            _to_pipe(args, speech, audio, live.kept)
            return
        target = Path(args.output)
        if pipe.descriptor is not None:
            refuse_input(target, {identity(pipe.descriptor)})
        encoding = choose_encoding(target, audio, args.float, live.kept)
        enhancer.check_float(target, encoding)
        if audio.has_picture and not audio.seekable and encoding.container in VIDEO_MUXERS:
            raise WindFuseError(f"{target}: a picture cannot be copied from a pipe; name the file")
        write_audio(
            target, speech, audio.rate, encoding, args.overwrite, like=audio, used=live.used
        )
        if pipe.stopped and not args.quiet:
            print(f"Stopped. Wrote {target}", file=sys.stderr)


def _to_pipe(
    args: Namespace, speech: Iterable[Tensor], like: AudioFile, kept: Sequence[int]
) -> None:
    """Write (rows, samples) blocks to standard output, in the input's sample type by default."""
    subtype = like.subtype if like.subtype in INTEGERS | FLOATS else "PCM_16"
    if args.raw or args.float:
        subtype = RAW_FORMATS[args.raw or "f32le"]
    file = cast(io.BufferedWriter, sys.stdout.buffer)
    names = like.names_of(kept) or ("",)
    write_pipe(file, speech, like.rate, subtype, bool(args.raw), wav_chunks(like), names)
