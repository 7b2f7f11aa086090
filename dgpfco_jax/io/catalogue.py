"""The public suites and surveys. To add one, give it an entry here and a file in `checksums/`."""

from collections.abc import Callable
from typing import NamedTuple


class PublicData(NamedTuple):
    """Where some data are published, and by whom.

    Attributes:
        repository: its owner and name on GitHub.
        commit: the pinned one.
        path: where a file of the local folder lies in the repository.
        credit: shown before it is fetched.
    """

    repository: str
    commit: str
    path: Callable[[str], str]
    credit: str


_PAPER = (
    "These data come from github.com/stevewalsh124/dgp.hm, which goes with Walsh, Booth, Higdon, "
    'Clark, Moran and Heitmann, "Bayesian Deep Gaussian Processes for Correlated Functional Data: '
    'A Case Study in Cosmological Matter Power Spectra". Mira-Titan is by Moran et al. (2023). '
    "The data carry no licence: cite them, and ask their authors before passing them on."
)


def _mira_titan_path(name: str) -> str:
    folder = "Mira-Titan-2021/" if name.startswith("STEP") else ""
    return f"Mira-Titan-IV-Data/{folder}{name}"


SUITES = {
    "mira-titan": PublicData(
        "stevewalsh124/dgp.hm", "a3a40fafc537c9cc3331559407fb1306a6e6d71e", _mira_titan_path, _PAPER
    ),
    "camb": PublicData(
        "stevewalsh124/dgp.hm",
        "074478d5796e1ac2446e3a828ec09525584122f5",
        "CosmicEmu_etc/{}".format,
        _PAPER,
    ),
    "mf-box": PublicData(
        "jibanCat/MFBoxData",
        "a579344a0443ed1c44dac28569c737c4b3208278",
        "data/{}".format,
        "These data come from github.com/jibanCat/MFBoxData, under the MIT licence. Cite Ho, Bird, "
        "Fernandez and Shelton, arXiv:2306.03144.",
    ),
    "goku-wide": PublicData(
        "astro-YYH/GokuEmu",
        "a233dcad84d7e74f0145846626536a32aa4a2343",
        "data/wide/{}".format,
        "These data come from github.com/astro-YYH/GokuEmu, under the MIT licence. Cite Yang, Bird "
        "and Ho, arXiv:2501.06296.",
    ),
}


def _goku_narrow_path(name: str) -> str:
    folder, _, file = name.partition("/")
    return (
        f"emulator/pre-trained/goku-n/{file}" if folder == "corrections" else f"data/narrow/{name}"
    )


_KIDS_PATHS = {
    "xipm.fits": "data/kids/fits_iterative_covariance/xipm_KIDS1000_BlindC_with_m_bias_V1.0.0A_"
    "ugriZYJHKs_photoz_SG_mask_LF_svn_309c_2Dbins_v2_goldclasses_Flag_SOM_Fid.fits",
    "SOM_cov_multiplied.asc": "data/kids/nofz/SOM_cov_multiplied.asc",
}
# Everything that can be downloaded. The entries added here have no emulator of their own.
DOWNLOADS = SUITES | {
    "goku-narrow": SUITES["goku-wide"]._replace(path=_goku_narrow_path),
    "kids-1000": PublicData(
        "KiDS-WL/Cat_to_Obs_K1000_P1",
        "36676da44471979dacb779155d7e6e7212ae1f4f",
        _KIDS_PATHS.__getitem__,
        "These data come from github.com/KiDS-WL/Cat_to_Obs_K1000_P1, under the MIT licence. Cite "
        "Asgari et al., arXiv:2007.15633, and follow the KiDS collaboration's own requests.",
    ),
}
