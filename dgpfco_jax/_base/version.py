"""The version, and a digest of the source. This is imported first, so the digest is current."""

import hashlib
import uuid
from pathlib import Path

__version__ = "0.4.0"


def _digest_on_disk() -> str:
    try:
        sources = sorted(Path(__file__).parents[1].rglob("*.py"))
        return hashlib.sha256(b"".join(file.read_bytes() for file in sources)).hexdigest()
    except OSError:  # An upgrade is under way.
        return uuid.uuid4().hex


_AT_IMPORT = _digest_on_disk()
_THIS_PROCESS = uuid.uuid4().hex


def source_digest() -> str:
    """A name for the code that this process runs. It changes with any edit of the source.

    Modules are imported on first use. So once the source on disk has changed, a process may run a
    mixture of old and new code, and takes a name that no other process has.
    """
    return _AT_IMPORT if _digest_on_disk() == _AT_IMPORT else _THIS_PROCESS
