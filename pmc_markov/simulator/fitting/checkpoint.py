"""A file that logs a simulator's finished calls, so that an interrupted fit can resume.

A search is deterministic given its seed. So when it is run again it asks for the same calls, whose
outputs are then read from the log.
"""

import os
from pathlib import Path

import numpy as np

from pmc_markov.core.errors import DataError
from pmc_markov.core.types import Array

_HEADER = b"pmc-markov checkpoint 1\n"


class Checkpoint:
    """A log of calls, which is created if `path` does not exist and otherwise continued.

    After the header come rows of `width` doubles: a call's seed, its parameters, and its output.
    """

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
        """Return the logged outputs for as many of the next `calls` as the log holds.

        Each row of `calls` is a seed and the parameters, and each row of the result is a flat
        output. Raises a `DataError` if the log has different calls.
        """
        rows = self._rows[self._read : self._read + len(calls)]
        if not np.allclose(rows[:, : calls.shape[1]], calls[: len(rows)], rtol=1e-9, atol=0):
            raise DataError(
                f"{self._path} is from a run with other data, settings or seed. Repeat those, or "
                "give another path."
            )
        self._read += len(rows)
        return rows[:, calls.shape[1] :]

    def append(self, calls: Array, outputs: Array) -> None:
        """Write new `calls` and their flat `outputs` to the end of the log, one in each row."""
        with open(self._path, "r+b") as file:
            file.seek(self._end)
            self._end += file.write(np.c_[calls, outputs].astype("<f8").tobytes())
