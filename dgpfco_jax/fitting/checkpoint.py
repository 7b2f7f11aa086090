"""Finished curves on disk, each under a hash of its data, the settings and the code."""

import copy
import hashlib
import re
import zipfile
from pathlib import Path

import jax
import numpy as np

from dgpfco_jax._base.atomic import PathLike, replacing, writable_folder
from dgpfco_jax._base.errors import InputError
from dgpfco_jax._base.types import Tree
from dgpfco_jax._base.version import source_digest
from dgpfco_jax.fitting.arrays import from_bytes, to_bytes
from dgpfco_jax.model.own import FitModel
from dgpfco_jax.noise.standardised import StandardisedCurve
from dgpfco_jax.posterior.curve import CurveFit

# A finished curve, or what an interrupted write left behind.
_OUR_FILES = re.compile(r"[0-9a-f]{64}\.npz|\.[0-9a-f]{32}\.partial")


class Checkpoint:
    """A folder of finished curves. With no folder it keeps nothing."""

    def __init__(self, folder: PathLike | None, settings: Tree) -> None:
        self._folder = None if folder is None else writable_folder(folder)
        self._settings = settings
        # Another version of this package or of JAX may give other draws.
        self._code = None if folder is None else f"{source_digest()} {jax.__version__}"

    def of(self, model: FitModel) -> "Checkpoint":
        """This checkpoint, for what a user's model computes."""
        if isinstance(model, str) or self._folder is None:
            return self
        if model.digest.calls_back:
            raise InputError(
                f"the model {model.name!r} calls Python as it runs, so a checkpoint could not tell "
                "whether it has changed. Leave out `checkpoint`"
            )
        own = copy.copy(self)
        own._settings = self._settings, model.digest.text  # noqa: SLF001
        return own

    def _file(self, folder: Path, name: str, curve: StandardisedCurve) -> Path:
        leaves, structure = jax.tree.flatten((self._settings, name, curve))
        known = f"{self._code} {structure}"
        digest = hashlib.sha256(known.encode(errors="replace"))
        for leaf in leaves:
            # As text, since a seed may be too large for any integer type of NumPy.
            array = np.asarray(repr(leaf) if isinstance(leaf, int) else leaf)
            digest.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
        return folder / f"{digest.hexdigest()}.npz"

    def load(self, name: str, curve: StandardisedCurve) -> CurveFit | None:
        """The curve's fit, if these data and settings have been fitted and the file is whole."""
        if self._folder is None:
            return None
        try:
            return from_bytes(self._file(self._folder, name, curve).read_bytes())
        except (OSError, ValueError, KeyError, EOFError, NotImplementedError, zipfile.BadZipFile):
            return None

    def save(self, name: str, fit: CurveFit) -> None:
        """Keep a finished curve."""
        if self._folder is not None:
            with replacing(self._file(self._folder, name, fit.data)) as scratch:
                scratch.write_bytes(to_bytes(fit))


def discard(folder: Path) -> None:
    """Remove a checkpoint's own files, and the folder if nothing else is in it."""
    for file in folder.iterdir():
        if _OUR_FILES.fullmatch(file.name):
            file.unlink()
    if not any(folder.iterdir()):
        folder.rmdir()
