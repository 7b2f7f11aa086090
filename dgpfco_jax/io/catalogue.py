"""The public suites. To add one, give it an entry here and a file in `checksums/`."""

from collections.abc import Callable
from typing import NamedTuple


class PublicSuite(NamedTuple):
    """Where a suite is published, and by whom.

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
    "mira-titan": PublicSuite(
        "stevewalsh124/dgp.hm", "a3a40fafc537c9cc3331559407fb1306a6e6d71e", _mira_titan_path, _PAPER
    ),
    "camb": PublicSuite(
        "stevewalsh124/dgp.hm",
        "074478d5796e1ac2446e3a828ec09525584122f5",
        "CosmicEmu_etc/{}".format,
        _PAPER,
    ),
    "mf-box": PublicSuite(
        "jibanCat/MFBoxData",
        "a579344a0443ed1c44dac28569c737c4b3208278",
        "data/{}".format,
        "These data come from github.com/jibanCat/MFBoxData, under the MIT licence. Cite Ho, Bird, "
        "Fernandez and Shelton, arXiv:2306.03144.",
    ),
    "goku-wide": PublicSuite(
        "astro-YYH/GokuEmu",
        "a233dcad84d7e74f0145846626536a32aa4a2343",
        "data/wide/{}".format,
        "These data come from github.com/astro-YYH/GokuEmu, under the MIT licence. Cite Yang, Bird "
        "and Ho, arXiv:2501.06296.",
    ),
}
