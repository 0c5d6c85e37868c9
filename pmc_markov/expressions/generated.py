"""Modules that the package writes. They are kept on disk, so that Numba can cache their kernels."""

import functools
import hashlib
import os
import sys
import tempfile
import threading
import types
from pathlib import Path
from typing import Any

import platformdirs

from pmc_markov import __version__
from pmc_markov.compute.jit import folder_digest

_LOCK = threading.Lock()


def _keep(name: str, source: str) -> str:
    """The path of a file that holds `source`; or, if none can be written, a name for it."""
    root = os.environ.get("PMC_MARKOV_CACHE") or platformdirs.user_cache_dir("pmc_markov")
    path = Path(root, "models", name, "model.py")
    try:
        if not path.is_file() or path.read_bytes() != source.encode():
            path.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.NamedTemporaryFile(dir=path.parent, suffix=".tmp", delete=False) as draft:
                draft.write(source.encode())
            os.replace(draft.name, path)
    except OSError:
        return f"<{name}>"
    return str(path)


@functools.cache
def load(source: str, family: str) -> Any:
    """The module with this source, whose kernels may call those in the folder `family`."""
    called = folder_digest(Path(__file__).parents[1] / family)
    digest = hashlib.sha256(f"{__version__}{source}".encode() + called).hexdigest()
    name = f"pmc_markov_{digest[:24]}"
    with _LOCK:
        if name not in sys.modules:
            module = types.ModuleType(name)
            module.__file__ = _keep(name, source)
            exec(compile(source, module.__file__, "exec"), module.__dict__)
            sys.modules[name] = module
        return sys.modules[name]
