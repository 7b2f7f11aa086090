"""Match names however they are spelt."""

import re
import unicodedata


def key(name: str) -> str:
    """A name without case, spaces or punctuation, so that `Sigma 8` matches `sigma_8`."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())
