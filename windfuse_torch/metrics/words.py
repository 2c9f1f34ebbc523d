"""The word error rate (WER) of Whisper (Radford et al., 2023) on noisy and enhanced speech.

It is a fair measure only while nothing is fitted to it, so training may not import this module.
"""

import hashlib
import importlib.util
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from difflib import SequenceMatcher
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from windfuse_torch.dsp.spectral import SAMPLE_RATE
from windfuse_torch.errors import WindFuseError, import_extra, one_line

WHISPER = "openai/whisper-small"
_PACKAGES = ("transformers", "jiwer")  # Of the extra `asr`.
# Thai, Lao, Tibetan, Burmese, Khmer, kana, Han, and Hangul, whose spacing varies with the writer.
_UNSPACED = re.compile(
    "[\u0e00-\u109f\u1780-\u17ff\u3005-\u30ff\u3400-\u9fff\uac00-\ud7af\U00020000-\U0003ffff]"
)
_LOOP = re.compile(r"(.+?)\1{2,}", re.DOTALL)
_LONGEST = 30 * SAMPLE_RATE  # Whisper's window.
_TOKENS_PER_SECOND = 20  # Faster than anyone speaks, so only a loop reaches it.
_MOST_TOKENS = 400  # Whisper's decoder has 448 places, and its prompt needs some.
_PEAK = 0.5  # Of the clean speech, as Whisper gets it.
_SILENCE = 0.01  # A piece whose peak is under this share of the utterance's holds no speech.
# Whisper picks simplified or traditional characters at whim, unless a sentence comes before.
_PROMPTS = {"zh": "这是一段简体中文的录音。"}


class Heard(NamedTuple):
    """The transcripts of one utterance."""

    language: str
    reference: str
    texts: list[str]  # One for each version of the sound.


def is_installed() -> bool:
    """Whether the extra `asr` is. Many have transformers for other work, but few have jiwer."""
    return all(importlib.util.find_spec(name) for name in _PACKAGES)


def choose_recogniser(asr: str | None, asked: bool, on_sample: bool = False) -> str | None:
    """Return the Whisper to run, or None. It is a large download and slow, so it must be wanted.

    Args:
        asr: a model's name or folder, None for no recogniser, or "auto"
        asked: whether the user has named transcripts or a language
        on_sample: whether the speech is the built-in sample
    """
    if not asr:
        return None
    if asr == "auto" and not asked:
        return WHISPER if is_installed() and not on_sample else None
    for package in _PACKAGES:
        import_extra(package, "asr", "The error rate")
    return WHISPER if asr == "auto" else asr


def split_words(text: str) -> list[str]:
    """Return the words, without case and punctuation. In unspaced scripts, each character is one.

    >>> split_words("Don’t stop, Ｗind 大风!")
    ['dont', 'stop', 'wind', '大', '风']
    """
    text = re.sub("['’\u00ad]", "", unicodedata.normalize("NFKC", text).casefold())
    text = "".join(each if unicodedata.category(each)[0] in "LMN" else " " for each in text)
    return _UNSPACED.sub(r" \g<0> ", text).split()


def count_errors(reference: str, text: str) -> int:
    """Count wrong, missing and added words, up to the number of words in `reference`.

    Without that limit, one invented paragraph would outweigh many utterances.
    """
    wanted, found = split_words(reference), split_words(text)
    jiwer = import_extra("jiwer", "asr", "The error rate")
    edits = jiwer.process_words(" ".join(wanted), " ".join(found))
    return min(edits.substitutions + edits.deletions + edits.insertions, len(wanted))


def error_rate(references: Iterable[str], texts: Iterable[str]) -> float:
    """Return the errors of all utterances, in percent of all their words."""
    pairs = list(zip(references, texts, strict=True))
    words = sum(len(split_words(reference)) for reference, _ in pairs)
    if not words:
        raise WindFuseError("the reference has no words")
    return 100 * sum(count_errors(*pair) for pair in pairs) / words


def error_rates(
    clean: Sequence[Tensor], *versions: Sequence[Tensor], name: str = WHISPER
) -> list[float]:
    """Return the error rate of each list of 16 kHz (time,) sounds, against what `clean` says."""
    heard = [hear(each, sounds, name) for each, *sounds in zip(clean, *versions, strict=True)]
    references = [each.reference for each in heard]
    texts = zip(*(each.texts for each in heard), strict=True)
    return [error_rate(references, version) for version in texts]


def hear(
    clean: Tensor,
    versions: Sequence[Tensor],
    name: str = WHISPER,
    language: str | None = None,
    reference: str | None = None,
    device: str = "cpu",
) -> Heard:
    """Transcribe versions of 16 kHz (time,) speech, and `clean` too unless `reference` is given.

    The clean speech alone sets the language, the gain and the cuts, so noise changes none of them.
    """
    whisper = _load(name, device)
    if isinstance(whisper, str):
        raise WindFuseError(whisper)
    speech, *sounds = (each.detach().cpu().float().numpy() for each in (clean, *versions))
    if not speech.any() or not all(np.isfinite(each).all() for each in (speech, *sounds)):
        raise WindFuseError("the clean speech is silent, or a signal is not finite")
    gain = _PEAK / np.abs(speech).max()
    pieces = spoken_pieces(speech)
    language = language or whisper.language(gain * speech[pieces[0]])

    def text(sound: np.ndarray) -> str:
        return " ".join(whisper.transcribe(gain * sound[piece], language) for piece in pieces)

    return Heard(language, text(speech) if reference is None else reference, [*map(text, sounds)])


def spoken_pieces(speech: np.ndarray) -> list[slice]:
    """Cut at pauses into pieces that Whisper takes whole. In a silent one it would invent text."""
    cuts = [0]
    step = SAMPLE_RATE // 5
    while len(speech) - cuts[-1] > _LONGEST:
        start = cuts[-1] + _LONGEST // 2
        levels = speech[start : cuts[-1] + _LONGEST].reshape(-1, step).std(-1)
        cuts.append(start + int(levels.argmin()) * step + step // 2)
    pieces = map(slice, cuts, [*cuts[1:], len(speech)])
    return [each for each in pieces if np.abs(speech[each]).max() > _SILENCE * np.abs(speech).max()]


@contextmanager
def _quietly() -> Iterator[None]:
    """transformers remarks on Whisper's own stored settings at every call."""
    log = import_extra("transformers", "asr", "The error rate").logging
    level = log.get_verbosity()
    log.set_verbosity_error()
    try:
        yield
    finally:
        log.set_verbosity(level)


class _Whisper:
    """A Whisper model that takes 16 kHz (time,) pieces of up to 30 s, and decodes greedily."""

    def __init__(self, name: str, device: str) -> None:
        transformers = import_extra("transformers", "asr", "The error rate")
        self.processor = transformers.WhisperProcessor.from_pretrained(name)
        kind = transformers.WhisperForConditionalGeneration
        self.model = kind.from_pretrained(name, dtype=torch.float32).to(device).eval()
        self.languages = getattr(self.model.generation_config, "lang_to_id", None) or {}
        # The jobs of a sweep share their clean speech.
        self.known: dict[tuple[bytes, str | None], str] = {}

    def _features(self, sound: np.ndarray) -> Tensor:
        features = self.processor(sound, sampling_rate=SAMPLE_RATE, return_tensors="pt")
        return features.input_features.to(self.model.device)

    @_quietly()
    def language(self, sound: np.ndarray) -> str:
        if not self.languages:  # A model for English alone.
            return "en"
        key = hashlib.sha256(sound.tobytes()).digest(), None
        if key not in self.known:
            token = self.model.detect_language(self._features(sound))
            self.known[key] = self.processor.decode(token).strip("<|>")
        return self.known[key]

    def transcribe(self, sound: np.ndarray, language: str) -> str:
        key = hashlib.sha256(sound.tobytes()).digest(), language
        if key not in self.known:
            prompt = _PROMPTS.get(language)
            text = self._decode(sound, language, prompt)
            echoed = prompt is not None and _echoes(text, prompt)
            self.known[key] = self._decode(sound, language, None) if echoed else text
        return self.known[key]

    @_quietly()
    def _decode(self, sound: np.ndarray, language: str, prompt: str | None) -> str:
        if f"<|{language}|>" not in (self.languages or ["<|en|>"]):
            raise WindFuseError(f"this Whisper has no language {language!r}; use a code such as en")
        options = {"language": language, "task": "transcribe"} if self.languages else {}
        if prompt:
            options["prompt_ids"] = self.processor.get_prompt_ids(prompt, "pt").to(
                self.model.device
            )
        most = min(_MOST_TOKENS, round(_TOKENS_PER_SECOND * (1 + len(sound) / SAMPLE_RATE)))
        (tokens,) = self.model.generate(
            self._features(sound), max_new_tokens=most, force_unique_generate_call=True, **options
        )
        text = self.processor.decode(tokens, skip_special_tokens=True).strip()
        ended = tokens[-1] == self.processor.tokenizer.eos_token_id
        return text if ended else without_loop(text)


def _echoes(text: str, prompt: str) -> bool:
    """Whisper may repeat its prompt in place of what was said, even for clean speech."""
    return SequenceMatcher(None, prompt, text).find_longest_match().size > len(prompt) / 2


def without_loop(text: str) -> str:
    """End a text that ran into the limit after the first round of what it kept repeating.

    >>> without_loop("No, no, no, go on and on and on and on and on and on an")
    'No, no, no, go on and'
    """
    loop = max(_LOOP.finditer(text), key=lambda found: len(found[0]), default=None)
    return text[: loop.end(1)] if loop else text


@cache
def _load(name: str, device: str) -> _Whisper | str:
    """Return the model, or why there is none, so that a failed download is tried only once."""
    try:
        return _Whisper(name, device)
    except Exception as error:  # The hub, the files and the weights each raise their own.
        return f"{name} does not load ({one_line(error)}); asr=null skips the error rate"
