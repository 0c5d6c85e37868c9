"""Which source files a kernel depends on, as a digest for the keys of its caches.

Numba watches only a function's own file, so it would run a stale copy of a callee. A kernel can
call only what its module imports, so following the imports finds every callee, in any folder.
"""

import functools
import hashlib
import re
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
# Only unindented imports count: an import inside a function is out of a kernel's reach.
_IMPORT = re.compile(rf"^from {_PACKAGE.name}([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@functools.cache
def _read(path: Path) -> tuple[bytes, list[Path]]:
    """Return a file's content, and the paths of the package's files that it imports."""
    try:
        content = path.read_bytes()
    except OSError:  # generated code that could not be kept, and so is never cached
        return b"", []
    candidates = []
    for module, names in _IMPORT.findall(content.decode()):
        stem = _PACKAGE.joinpath(*module.split("."))
        candidates += [stem.with_suffix(".py"), stem / "__init__.py"]
        candidates += [stem / f"{name}.py" for name in re.findall(r"\w+", names)]
    return content, [candidate for candidate in candidates if candidate.is_file()]


@functools.cache
def digest(file: str) -> str:
    """Return a digest of a source file and all the package's files that it imports, recursively."""
    contents: dict[Path, bytes] = {}
    waiting = [Path(file)]
    while waiting:
        path = waiting.pop()
        if path not in contents:
            contents[path], imported = _read(path)
            waiting += imported
    return hashlib.sha256(b"".join(sorted(contents.values()))).hexdigest()[:24]
