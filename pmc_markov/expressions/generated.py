"""Modules that the package writes. They are kept on disk, so that Numba can cache their kernels."""

import functools
import hashlib
import os
import secrets
import sys
import threading
import types
from pathlib import Path
from typing import Any

import platformdirs

from pmc_markov.compute import sources

_HEADER = '''"""Written by pmc_markov for one model, on kernels {}. It is safe to delete."""
import math
import numpy as np
'''
_LOCK = threading.Lock()


def _keep(name: str, source: str) -> str:
    """The path of a file that holds `source`; or, if none can be written, a name for it."""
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
def load(source: str, library: types.ModuleType) -> Any:
    """The module with this source, which may use the names in `library.__all__`.

    They are handed to it, not imported by it, so kept code never names a module of ours. The
    library's digest heads the text, so a change in any callee makes a new module.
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
