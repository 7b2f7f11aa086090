"""`dgpfco build-theory` and `build-goku`, which make the files that come with the package."""

import tempfile
from pathlib import Path

from dgpfco_jax._base.atomic import writable_file
from dgpfco_jax.cosmology.theory import shipped
from dgpfco_jax.cosmology.theory.wide_building import build_wide_theory
from dgpfco_jax.cosmology.theory.wide_design import wide_design
from dgpfco_jax.io.shipped import goku_building, goku_file
from dgpfco_jax.io.trained import public_folder


def build_theory(out: str, progress: bool) -> None:
    """Make the file of the theory that comes with the package."""
    file = writable_file(out)
    shipped.write(build_wide_theory(wide_design(), progress), file)
    print(f"wrote {file}")


def build_goku(out: str, base_url: str | None, progress: bool) -> None:
    """Make the file of the package's Goku emulator, from data that are fetched if need be."""
    file = writable_file(out)
    with tempfile.TemporaryDirectory() as scratch:
        wide, narrow = (
            public_folder(name, Path(scratch) / name, base_url, progress)
            for name in ("goku-wide", "goku-narrow")
        )
        goku_file.write(goku_building.build_goku(wide, narrow, progress), file)
    print(f"wrote {file}")
