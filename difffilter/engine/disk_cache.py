"""A cache on disk for traced programs and compiled kernels.

An entry is its content's SHA-256 followed by the content. It is written under another name and renamed, so
writers never meet, and a damaged entry reads as a miss. Kernels are machine code, so the folder is used
only if it belongs to this user and no one else may write to it.
"""

import contextlib
import functools
import hashlib
import os
from pathlib import Path

from difffilter._files import atomic_path
from difffilter._version import __version__

LIMIT_BYTES = 512 * 2**20
_SUFFIX = ".entry"


def _folder() -> Path | None:
    chosen = os.environ.get("DIFFFILTER_CACHE_DIR")
    if chosen == "":
        return None
    try:
        folder = Path(
            chosen or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "difffilter"
        )
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        return None
    return folder


@functools.cache
def _engine_version() -> str:
    """Changes with any edit to the engine, released or not."""
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    return __version__ + hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


def _path(key: str) -> Path | None:
    folder = _folder()
    return folder and folder / (hashlib.sha256((_engine_version() + key).encode()).hexdigest() + _SUFFIX)


def read(key: str) -> bytes | None:
    path = _path(key)
    if path is None:
        return None
    try:
        entry = path.read_bytes()
        path.touch()
    except OSError:
        return None
    return entry[32:] if entry[:32] == hashlib.sha256(entry[32:]).digest() else None


def write(key: str, content: bytes) -> None:
    path = _path(key)
    if path is None:
        return
    with contextlib.suppress(OSError):  # a full or read-only disk costs only time
        with atomic_path(path) as temporary:
            temporary.write_bytes(hashlib.sha256(content).digest() + content)
        _drop_least_recently_used(path.parent)


def _drop_least_recently_used(folder: Path) -> None:
    entries = [(path.stat(), path) for path in folder.glob("?" * 64 + _SUFFIX)]
    total = 0
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        total += status.st_size
        if total > LIMIT_BYTES:
            path.unlink(missing_ok=True)
