"""Score folders of finished audio against clean speech, with the sweep's tables and page.

Files are matched by name, and each one's first channel is scored, at 16 kHz.
"""

import argparse
import tempfile
from collections.abc import Sequence
from pathlib import Path

from windfuse_torch.cli.options import Parser
from windfuse_torch.cli.report import SPEAKER_HELP
from windfuse_torch.cli.unused import warn_of_unused_flags
from windfuse_torch.data.corpus import find_corpus
from windfuse_torch.data.transcripts import texts_by_name
from windfuse_torch.devices import resolve_device
from windfuse_torch.errors import WindFuseError, check_range
from windfuse_torch.evaluation.report.building import build_report
from windfuse_torch.evaluation.results import MOST_EXAMPLES, refuse_results
from windfuse_torch.evaluation.scoring.choosing import choose_metrics
from windfuse_torch.evaluation.scoring.folders import Comparison, Folder
from windfuse_torch.evaluation.scoring.scorer import Scorer
from windfuse_torch.evaluation.scoring.speakers import named_speaker
from windfuse_torch.evaluation.scoring.workers import MOST_WORKERS
from windfuse_torch.evaluation.sweep.resuming import locked
from windfuse_torch.evaluation.users_code import PluginError
from windfuse_torch.metrics import words

_EXAMPLE = "example:\n  windfuse score clean ours=out theirs=other --noisy noisy -o scores"


def main(arguments: Sequence[str]) -> int:
    """Run `windfuse score`, and return its exit status."""
    options = _parser().parse_intermixed_args(arguments)
    check_range(options, "examples", 0, MOST_EXAMPLES)
    check_range(options, "workers", 0, MOST_WORKERS)
    sources = _named(options.systems)
    if options.baseline not in (None, *sources):
        raise WindFuseError(f"--baseline must be one of {', '.join(sources)}")
    asked = bool(options.transcripts or options.language)
    if asked and options.asr == "null":
        raise WindFuseError("--transcripts and --language have no effect with --asr null")
    warn_of_unused_flags("score", options, whisper=words.WHISPER)
    refuse_results(options.output)
    clean = find_corpus(options.clean)
    for entry in clean if options.speaker else []:
        named_speaker(options.speaker, entry.name)
    systems = {name: Folder(source, clean) for name, source in sources.items()}
    noisy = Folder(options.noisy, clean) if options.noisy else None
    recogniser = words.choose_recogniser(None if options.asr == "null" else options.asr, asked)
    chosen = choose_metrics(options.metrics, not options.no_mos, recogniser)
    texts = texts_by_name(options.transcripts, clean)
    device = str(resolve_device(options.device))
    if not options.keep_delay:
        for folder in filter(None, (noisy, *systems.values())):
            folder.find_delay(clean)

    config = {
        "noisy": options.noisy,
        "mos": not options.no_mos,
        "metrics": options.metrics,
        "speaker": options.speaker,
        "asr": recogniser,
        "transcripts": options.transcripts,
        "language": options.language,
        "baseline": options.baseline and f"method={options.baseline}",
    }
    with tempfile.TemporaryDirectory() as cache:
        language, workers = options.language, options.workers
        try:
            scorer = Scorer(
                Path(cache), clean, chosen, recogniser, language, texts, device, workers
            )
        except PluginError as error:
            raise WindFuseError(str(error)) from error
        comparison = Comparison(options.clean, clean, noisy, scorer, options.examples)
        with locked(options.output):
            refuse_results(options.output)  # Another command may have finished meanwhile.
            for number, (name, system) in enumerate(systems.items()):
                comparison.write_job(options.output / str(number), name, system, config)
            return build_report(options.output).show()


def _named(systems: Sequence[str]) -> dict[str, str]:
    """Return each system's files by its name, which without NAME= is that of its folder."""
    sources = {}
    for system in systems:
        name, equals, source = system.partition("=")
        if not equals or Path(system).exists():
            name = Path(system).absolute().name
            source = system
        if not name or not source:
            raise WindFuseError(f"a system must be written as NAME=FOLDER, got {system!r}")
        if name in sources:
            raise WindFuseError(f"two systems are called {name}; write each as NAME=FOLDER")
        sources[name] = source
    return sources


def _parser() -> argparse.ArgumentParser:
    parser = Parser("score", __doc__, _EXAMPLE)
    add = parser.add_argument
    add("clean", metavar="CLEAN", help="the clean speech: a folder, a glob or a list of files")
    add("systems", nargs="+", metavar="NAME=FOLDER", help="each system's output")
    add("-o", "--output", type=Path, required=True, metavar="DIR", help="a folder for the results")
    add("--noisy", metavar="NOISY", help="the systems' input, for the gains over it")
    add("--baseline", metavar="NAME", help="the system that the others are compared with")
    add(
        "--metrics",
        type=lambda text: [each.strip() for each in text.strip("[]").split(",") if each.strip()],
        metavar="NAMES",
        help="some of pesq,stoi,sisdr,mos,wer, and your own as module:function",
    )
    add("--speaker", metavar="REGEX", help=SPEAKER_HELP)
    add("--keep-delay", action="store_true", help="score a constant delay as damage")
    add("--no-mos", action="store_true", help="predict no MOS, even if the extra mos is installed")
    add(
        "--asr",
        metavar="MODEL",
        help=f"a Whisper that counts word errors, such as {words.WHISPER}; by default none",
    )
    add("--transcripts", metavar="FILE", help="a line for each file, with its name and its text")
    add("--language", metavar="CODE", help="such as en; by default found in the clean speech")
    add("--examples", type=int, default=3, metavar="N", help="utterances to listen to; default 3")
    add("--workers", type=int, metavar="N", help="processes for PESQ and STOI; default one a core")
    parser.add_device()
    return parser
