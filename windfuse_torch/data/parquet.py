"""Audio in Parquet shards, as Hugging Face's `datasets` writes it for Vibravox and TAPS.

A row is a recording, with a column for each sensor. A cell is a struct of an encoded file's
`bytes` and its `path`.
"""

import glob
import io
import os
import re
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple

import soundfile

from windfuse_torch.audio.finding import is_audio
from windfuse_torch.audio.reading import open_audio
from windfuse_torch.audio.source import AudioFile
from windfuse_torch.errors import WindFuseError, WindFuseWarning, import_extra, one_line

_SUFFIX = ".parquet"
_NAME_COLUMNS = ["speaker_id", "sentence_id"]
# The first that a shard has counts. Whisper writes numbers as the raw text does.
_TEXT_COLUMNS = ["raw_text", "text", "transcription", "sentence", "normalized_text"]
_SPLIT = re.compile(r"(train|validation|dev|test)-")
_READ_BUFFER_BYTES = 1 << 16  # Without a buffer, pyarrow reads a row group's whole column.
_MOST_OPEN_COLUMNS = 8


@dataclass(frozen=True)
class Cell:
    """The place of one sensor's sound: `row` counts from the start of the row group."""

    shard: Path
    column: str
    row_group: int
    row: int

    def open(self, place: Path) -> AudioFile:
        """Decode the cell. `place` names its row in messages."""
        with _explained(self.shard):
            reader = os.getpid(), threading.get_ident()
            version = self.shard.stat().st_mtime_ns
            cell = _cursor(self.shard, self.column, reader, version).read(self.row_group, self.row)
        if not cell or not (cell["bytes"] or cell.get("path")):
            raise WindFuseError(f"{place}: has no audio in {self.column}")
        if not cell["bytes"]:  # The sound was not embedded.
            return open_audio(self.shard.parent / cell["path"])
        try:
            with soundfile.SoundFile(io.BytesIO(cell["bytes"])) as file:
                samples = file.read(dtype="float32", always_2d=True).T
        except soundfile.SoundFileError as error:
            raise WindFuseError(
                f"{place}: {self.column} is damaged, or is not WAV, FLAC, Ogg or MP3"
            ) from error
        channels, frames = samples.shape
        blocks = [samples] if frames else []
        encoding = file.format, file.subtype
        return AudioFile(
            place, file.samplerate, channels, lambda: iter(blocks), *encoding, frames, exact=True
        )


class ShardRow(NamedTuple):
    """A recording in a shard, with what the shard says about it."""

    name: str
    cells: tuple[Cell, ...]
    speaker: str | None
    text: str | None


def find_shards(source: Path, preferred: bool) -> list[Path]:
    """Return the shards that a file, a folder or a glob names, or none if it names audio files.

    Where it holds both, the shards count only if they are `preferred`.
    """
    if source.is_dir():
        paths = [
            path
            for path in source.rglob("*")
            if not any(part.startswith(".") for part in path.relative_to(source).parts)
        ]
    elif source.exists():
        paths = [source]
    else:
        paths = list(map(Path, glob.glob(str(source), recursive=True)))
    shards = sorted(path for path in paths if path.suffix.lower() == _SUFFIX and path.is_file())
    if not paths and source.suffix.lower() == _SUFFIX:
        raise WindFuseError(f"{source}: no such file")
    if not shards or (not preferred and any(map(is_audio, paths))):
        return []
    if source.is_dir():
        _check_one_subset(source, shards)
    return shards


def _check_one_subset(folder: Path, shards: Sequence[Path]) -> None:
    """A corpus's root holds clean speech beside noisy speech and noise, each in its own folder."""
    subsets = sorted({shard.parent.relative_to(folder).as_posix() for shard in shards})
    if len(subsets) > 1:
        raise WindFuseError(
            f"{folder}: holds the subsets {', '.join(subsets)}; "
            f"name one, as in {folder / subsets[0]}, or several in a list"
        )
    splits = sorted({found[1] for shard in shards if (found := _SPLIT.match(shard.name))})
    if len(splits) > 1:
        one = shards[0].with_name(f"{splits[0]}-*{_SUFFIX}")
        notice = f"{folder}: the splits {', '.join(splits)} are read together; for one, give {one}"
        warnings.warn(notice, WindFuseWarning, stacklevel=2)


def list_rows(shard: Path, columns: Sequence[str] | None) -> list[ShardRow]:
    """Return each row's name and its cells in `columns`, without reading their sound.

    A row is named by its speaker and sentence, or else by its first cell's path, or else by the
    shard and its number there.
    """
    rows: list[ShardRow] = []
    with _explained(shard), _open(shard) as file:
        columns = _checked_columns(shard, file.schema_arrow, columns)
        present = file.schema_arrow.names
        has_ids = set(_NAME_COLUMNS) <= set(present)
        texts = [each for each in _TEXT_COLUMNS if each in present][:1]
        speakers = ["speaker_id"] if "speaker_id" in present and not has_ids else []
        naming = _NAME_COLUMNS if has_ids else [f"{columns[0]}.path"]
        for row_group in range(file.num_row_groups):
            table = file.read_row_group(row_group, naming + speakers + texts, use_threads=False)
            labels = table.to_pylist() or [{}] * file.metadata.row_group(row_group).num_rows
            for row, label in enumerate(labels):
                if has_ids:
                    name = "_".join(str(label[key]) for key in _NAME_COLUMNS)
                else:
                    name = PureWindowsPath((label.get(columns[0]) or {}).get("path") or "").stem
                # It becomes a file's name, which must stay inside its folder.
                name = re.sub(r"[^\w.-]", "_", name).strip(".") or f"{shard.stem}_{len(rows)}"
                cells = tuple(Cell(shard, each, row_group, row) for each in columns)
                about = label.get("speaker_id"), label[texts[0]] if texts else None
                speaker, text = (None if each in (None, "") else str(each) for each in about)
                rows.append(ShardRow(name, cells, speaker, text))
    return rows


def _checked_columns(shard: Path, schema: Any, columns: Sequence[str] | None) -> Sequence[str]:
    is_struct = import_extra("pyarrow", "parquet", "Parquet").types.is_struct
    audio = [
        field.name
        for field in schema
        if is_struct(field.type) and field.type.get_field_index("bytes") >= 0
    ]
    if not audio:
        raise WindFuseError(f"{shard}: has no audio column, which is a struct of bytes and path")
    choices = f"its audio columns are {', '.join(audio)}"
    if not columns and len(audio) > 1:
        raise WindFuseError(f"{shard}: say which columns to read, acoustic first; {choices}")
    for column in columns or []:
        if column not in audio:
            raise WindFuseError(f"{shard}: has no audio column {column}; {choices}")
    if columns and len(set(columns)) < len(columns):
        raise WindFuseError(f"{shard}: a column is named twice; {choices}")
    return columns or audio


def _open(shard: Path) -> Any:
    parquet = import_extra("pyarrow.parquet", "parquet", "Parquet")
    return parquet.ParquetFile(shard, buffer_size=_READ_BUFFER_BYTES, pre_buffer=False)


@contextmanager
def _explained(shard: Path) -> Iterator[None]:
    pyarrow = import_extra("pyarrow", "parquet", "Parquet")
    try:
        yield
    except (pyarrow.ArrowException, OSError, StopIteration) as error:
        _cursor.cache_clear()
        raise WindFuseError(f"{shard}: not Parquet, or damaged ({one_line(error)})") from error


class _Cursor:
    """Reads one column a cell at a time. Going back means starting the row group again."""

    def __init__(self, shard: Path, column: str) -> None:
        self.file = _open(shard)
        self.column = column
        self.row_group = -1
        self.row = -1

    def read(self, row_group: int, row: int) -> dict[str, Any] | None:
        if row_group != self.row_group or row < self.row:
            self.cells = self.file.iter_batches(1, [row_group], [self.column], use_threads=False)
            self.row_group = row_group
            self.row = -1
        while self.row < row:
            self.current = next(self.cells)
            self.row += 1
        return self.current.column(0)[0].as_py()


@lru_cache(_MOST_OPEN_COLUMNS)
def _cursor(shard: Path, column: str, reader: tuple[int, int], version: int) -> _Cursor:
    """Each process and thread has a cursor of its own, and so has each version of the file."""
    return _Cursor(shard, column)
