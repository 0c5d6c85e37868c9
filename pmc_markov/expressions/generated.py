"""Loading of generated source code, which is kept on disk so that Numba can cache its kernels."""

import functools
import hashlib
import os
import secrets
import sys
import threading
import types
from pathlib import Path

import platformdirs

from pmc_markov.compute import sources

_HEADER = '''"""Written by pmc_markov for one model, on kernels {}. It is safe to delete."""
import math
import numpy as np
'''
_LOCK = threading.Lock()


def _keep(name: str, source: str) -> str:
    """Write `source` to the cache folder and return its path, or `<name>` if that fails."""
    root = os.environ.get("PMC_MARKOV_CACHE") or platformdirs.user_cache_dir("pmc_markov")
    path = Path(root, "models", name, "model.py")
    try:
        if not path.is_file() or path.read_bytes() != source.encode():
            path.parent.mkdir(parents=True, exist_ok=True)
            # Not `tempfile`, whose files only their owner can read: a cluster's users share these.
            draft = path.with_name(f"{secrets.token_hex(8)}.tmp")
            draft.write_bytes(source.encode())
            os.replace(draft, path)
    except OSError:
        return f"<{name}>"
    return str(path)


@functools.cache
def load(source: str, library: types.ModuleType) -> types.ModuleType:
    """Run generated `source` as a module, once in each process, and return the module.

    The source may use the names in `library.__all__`. They are put into its namespace and not
    imported, so the file on disk never names a module of this package. The text starts with a
    digest of the library's sources, so a change in any function that it calls makes a new module.
    """
    text = _HEADER.format(sources.digest(str(library.__file__))) + source
    name = "pmc_markov_" + hashlib.sha256(text.encode()).hexdigest()[:24]
    with _LOCK:
        if name not in sys.modules:
            module = types.ModuleType(name)
            module.__dict__.update({key: getattr(library, key) for key in library.__all__})
            module.__file__ = _keep(name, text)
            exec(compile(text, module.__file__, "exec"), module.__dict__)
            sys.modules[name] = module
        return sys.modules[name]
