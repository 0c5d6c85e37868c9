"""A log of finished calls. A search is deterministic, so replaying the log resumes it."""

import os
from pathlib import Path

import numpy as np

from pmc_markov.core.errors import DataError
from pmc_markov.core.types import Array

_HEADER = b"pmc-markov checkpoint 1\n"


class Checkpoint:
    """After the header come rows of doubles: a call's seed, its point, and its output."""

    def __init__(self, path: str | os.PathLike[str], width: int) -> None:
        self._path, self._read = Path(path).expanduser(), 0
        header = _HEADER + f"{width}\n".encode()
        content = self._path.read_bytes() if self._path.exists() else b""
        if header.startswith(content):
            self._path.write_bytes(content := header)
        if not content.startswith(header):
            raise DataError(f"{path} is not a checkpoint of this model. Give another path.")
        count = (len(content) - len(header)) // (8 * width)
        self._rows = np.frombuffer(content, "<f8", count * width, len(header)).reshape(count, width)
        self._end = len(header) + self._rows.nbytes  # a killed run may have left part of a row

    def replay(self, calls: Array) -> Array:
        """The logged outputs of as many of these calls as were finished."""
        rows = self._rows[self._read : self._read + len(calls)]
        if not np.allclose(rows[:, : calls.shape[1]], calls[: len(rows)], rtol=1e-9, atol=0):
            raise DataError(
                f"{self._path} is from a run with other data, settings or seed. Repeat those, or "
                "give another path."
            )
        self._read += len(rows)
        return rows[:, calls.shape[1] :]

    def append(self, calls: Array, outputs: Array) -> None:
        """Log new calls."""
        with open(self._path, "r+b") as file:
            file.seek(self._end)
            self._end += file.write(np.c_[calls, outputs].astype("<f8").tobytes())
