"""What the tests of the trainings share."""

import csv

from windfuse_torch.training import checkpoints


def log(path):
    """Return the rows of a training's table."""
    with open(path, encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def interrupt_after(monkeypatch, saves):
    """Press Ctrl-C once, after that many checkpoints. Return a list that grows with each."""
    save, calls = checkpoints.Checkpoint.save, []

    def interrupting(self, *arguments):
        save(self, *arguments)
        calls.append(1)
        if len(calls) == saves:
            raise KeyboardInterrupt

    monkeypatch.setattr(checkpoints.Checkpoint, "save", interrupting)
    return calls
