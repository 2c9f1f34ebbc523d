"""Small corpora in the layout in which Vibravox and TAPS are published."""

import io

import pytest
import soundfile

from support import RATE
from windfuse_torch.dsp.resampling import resample

COLUMNS = ["audio.headset_microphone", "audio.throat_microphone"]


def cell(sound, rate=RATE, path="a.wav"):
    """Return a 16 kHz (time,) sound as the cell of an audio column."""
    file = io.BytesIO()
    soundfile.write(file, resample(sound, RATE, rate).numpy(), rate, "FLOAT", format="WAV")
    return {"bytes": file.getvalue(), "path": path}


def write_rows(path, rows, row_group_size=2):
    pyarrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    path.parent.mkdir(parents=True, exist_ok=True)
    parquet.write_table(pyarrow.Table.from_pylist(rows), path, row_group_size=row_group_size)
    return path


def write_shard(path, pairs, speaker="p1", **options):
    """Write (2, time) pairs as the rows `speaker`_0, `speaker`_1 and so on."""
    rows = [
        {"speaker_id": speaker, "sentence_id": number}
        | dict(zip(COLUMNS, map(cell, pair), strict=True))
        for number, pair in enumerate(pairs)
    ]
    return write_rows(path, rows, **options)
