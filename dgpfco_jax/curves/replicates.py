"""Check that the columns of a table, or the files of a folder, really are replicates.

Every reader of tables makes the same three checks. The names must not say that a column is
something else. No column may be a stray constant, a count, the edge of a bin or a signed error. And
the runs must not fall into groups that stay far apart, as those of two redshifts do. One odd run
among several is still a run.
"""

import re
import warnings
from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Bool, Float

from dgpfco_jax._base import checks
from dgpfco_jax._base.errors import FitWarning, InputError, listing
from dgpfco_jax.curves.source import Source, stray_constant

# Names of columns that hold an error, a weight, a summary, or what a code writes beside a spectrum.
_NO_REPLICATE = re.compile(
    r"err(?:or)?(?:bar)?s?(?![a-z])|uncert|(?<![a-z])(?:sd|se|sem|std|stde?v|stddev|sigma|σ|var"
    r"|variance|precision|weights?|n?_?modes|mean|average|lower|upper|redshift|shot_?noise"
    r"|p_?(?:shot|noise)|stat|statistical|syst?|systematics?|unc|ci|bin[ _]?width)(?![a-z])"
    r"|(?:^|(?:bin|x|low|high|left|right)[ _]?)edges?(?![a-z])"
    r"|^(?:totals?|sum|median|min|max|lo|hi|[lu](?:b|cl)|d[xy])$"
    r"|^y?[ _]?(?:[-+−±]|plus|minus)$| [-+−±]$",
    re.I,
)
# A heading's last number, and what comes before and after it.
_NUMBERED = re.compile(r"(.*?)((?:(?<![^\s=])-)?\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)(\D*)", re.I)
_NAMES_A_RUN = re.compile(
    r"run|rep|seed|sample|subject|trial|well|reali[sz]ation|(?<![a-z])id|sim|phase|batch|#", re.I
)
_NAMES_A_QUANTITY = re.compile(
    r"(?:pH|z|dose|conc\w*?|temp\w*?|mass|depth|pressure|age|energy|voltage|wavelength)[ _]?", re.I
)
PLAIN_UNIT = re.compile(r" ?(?:[nµμumck]?(?:[smglM]|V|Hz|Pa)|[hK%]|°.?|min|hours?|days?)(?:/.+)?")
# Whole numbers that are all multiples of this are settings, and not serial numbers.
_ROUND = 5
_SD_ADVICE = "If it is the noise's sd, name the columns x, y and sd; otherwise remove or rename it"
_GROUP_ADVICE = "Remove any that are not runs of this curve, or put them in another curve or source"

# Fewer values could look constant, whole or one-sided by chance.
_MIN_POINTS = 8
# A count is whole at this share of its points (HACC halves some), and rises at this share of the
# steps in its first half (past the Nyquist frequency it falls).
_MOSTLY = 0.8
# At most points, a count differs from the runs by more than this share of their size.
_UNLIKE = 0.25
# The next four define "far apart". `test_real_replicates_raise_no_alarm` and
# `test_correlated_noise_raises_no_alarm` check them.
# A difference is large beyond this many times its own roughness, or a known sd.
_FAR = 10.0
# It must also reach this share of the difference's 90th percentile, so that slight dips do not
# count.
_SLIGHT = 0.1
# Two runs are apart if the difference is large at this share of their points,
_SHARE_APART = 0.25
# and the mean of its signs, where it is not slight, is at least this.
_ONE_SIDED = 0.9
# A gap between groups must also be this many times the sd within them.
_WIDE = 5.0
# From this many runs on, one in this many may be odd.
_SEVERAL = 4


def check_replicate_names(names: Iterable[object], advice: str = _SD_ADVICE) -> None:
    """Refuse columns that would be averaged as replicates, but are named as something else."""
    words = {str(name): set(_NO_REPLICATE.findall(str(name).lower())) for name in names}
    # A word that is in every column's name is the name of the measured quantity.
    common = set.intersection(*words.values()) if words else set()
    for label, found in words.items():
        if found - common:
            raise InputError(
                f"the column {label!r} does not look like a replicate, by its name. {advice}"
            )


def doubt_headings(names: Iterable[object], are_serial: bool = False) -> list[str]:
    """A warning that runs are headed by the values of some quantity, in a list; or an empty list.

    With `are_serial`, bare whole numbers are known to name runs.
    """
    labels = list(map(str, names))
    found = [_NUMBERED.fullmatch(re.sub(r"\s+[(\[]\D.*", "", label)) for label in labels]
    parts = [match.groups() for match in found if match]
    # pandas tells repeated headings apart as OD600, OD600.1 and so on.
    is_repeat = labels and labels[0][:1].isalpha() and f"{labels[0]}.1" in labels
    if is_repeat or len(parts) < max(2, len(labels) - 1) or len({part[0] for part in parts}) > 1:
        return []
    (before, _, after), values = parts[0], np.unique([float(p[1].replace(",", ".")) for p in parts])
    if values.size < 2 or _NAMES_A_RUN.search(before + after):
        return []
    is_stated = "=" in before or PLAIN_UNIT.fullmatch(after) or (values % 1).any()
    if before:
        are_settings = bool(_NAMES_A_QUANTITY.fullmatch(before)) or not (values % _ROUND).any()
    else:
        are_settings = not are_serial and np.ptp(values) >= 2 * (values.size - 1)
    if not (is_stated or are_settings):
        return []
    return [
        f"the columns {listing(map(repr, labels))} are averaged as replicates, but are headed like "
        "the values of some quantity. If they are that, make each a curve of its own; if they are "
        "replicates, call them run1, run2 and so on"
    ]


def check_replicate_values(
    x: Float[np.ndarray, " point"],
    values: Float[np.ndarray, "replicate point"],
    labels: Sequence[str],
    advice: str = "Remove it",
) -> None:
    """Refuse a run that is plainly something else. Values are checked before any transform."""
    if len(values) < 2:
        return
    values = values[:, np.argsort(x, kind="stable")]
    for is_other, what in (
        (_are_edges(np.sort(x), values), "lies between each x and the next, as a bin's edge does"),
        (_are_mirrored(values), "is minus another column, as a signed error is"),
    ):
        if is_other.any():
            label = labels[int(is_other.argmax())]
            raise InputError(f"{label} would be averaged as a replicate, but {what}. {advice}")
    runs = [run[np.isfinite(run)] for run in values]
    varies = [run.size > 1 and np.ptp(run) > 0 for run in runs]
    whole = [run.size > 0 and np.mean(run == np.round(run)) >= _MOSTLY for run in runs]
    measured = values[np.array(varies) & ~np.array(whole)]
    constant = stray_constant(values)
    for i, run in enumerate(runs):
        if run.size < max(_MIN_POINTS, x.size / 2):
            continue
        if i == constant:
            what = f"is {run[0]:g} throughout, unlike the others"
        elif whole[i] and _is_count(values[i], measured):
            what = "holds rising whole numbers, as a count of modes or of rows does"
        else:
            continue
        raise InputError(f"{labels[i]} would be averaged as a replicate, but {what}. {advice}")


def _are_edges(
    x: Float[np.ndarray, " point"], values: Float[np.ndarray, "replicate point"]
) -> Bool[np.ndarray, " replicate"]:
    """Which runs follow a sorted x within a step and on one side, while another is far from it."""
    if np.unique(x).size < checks.MIN_POINTS:
        return np.zeros(len(values), bool)
    earlier, later = values[:, :-1], values[:, 1:]
    above, below = (((x[:-1] <= part) & (part <= x[1:])).all(axis=1) for part in (earlier, later))
    is_far = ((values[:, 1:-1] < x[:-2]) | (values[:, 1:-1] > x[2:])).mean(axis=1) > 0.5
    if not is_far.any():
        return is_far
    # A run of a curve that happens to lie near x is still like the runs that are a little further.
    others = np.median(values[is_far], axis=0)
    return (above | below) & (
        np.mean(np.abs(values - others) > _UNLIKE * np.abs(others), axis=1) > 0.5
    )


def _are_mirrored(values: Float[np.ndarray, "replicate point"]) -> Bool[np.ndarray, " replicate"]:
    """Which runs are never positive, and are another with its sign changed."""
    # Adding zero makes −0 and 0 the same bytes.
    filled = np.nan_to_num(values) + 0.0
    known = {run.tobytes() for run in filled}
    is_negative = (filled <= 0).all(axis=1) & ((filled < 0).sum(axis=1) >= checks.MIN_POINTS)
    return is_negative & np.array([(0.0 - run).tobytes() in known for run in filled])


def _is_count(
    whole: Float[np.ndarray, " point"], measured: Float[np.ndarray, "replicate point"]
) -> bool:
    """Whether a column is a rising count, and not a rounded run like the `measured` ones."""
    shared = np.isfinite(whole) & np.isfinite(measured).any(axis=0)
    if shared.sum() < _MIN_POINTS:
        return False
    whole, typical = whole[shared], np.nanmedian(measured[:, shared], axis=0)
    rises = np.mean(np.diff(whole[: whole.size // 2]) > 0) >= _MOSTLY
    unlike = np.mean(np.abs(whole - typical) > _UNLIKE * np.abs(typical)) > 0.5
    return bool(rises and unlike)


def _apart(difference: Float[np.ndarray, " point"], least: float) -> bool:
    """Whether the difference of two runs is large, beyond `least` too, and keeps its sign."""
    difference = difference[np.isfinite(difference)]
    if difference.size < _MIN_POINTS:
        return False
    # White noise has second differences √6 times its own size.
    roughness = np.median(np.abs(np.diff(difference, 2))) / np.sqrt(6.0)
    size = np.abs(difference)
    notable = size > _SLIGHT * np.quantile(size, 0.9)
    large = notable & (size > max(_FAR * roughness, least))
    if large.sum() < max(_MIN_POINTS, _SHARE_APART * difference.size):
        return False
    return bool(abs(np.sign(difference[notable]).mean()) >= _ONE_SIDED)


def _groups(values: Float[np.ndarray, "replicate point"], least: float = 0.0) -> list[list[int]]:
    """The runs in order of their level, split wherever one is far apart from the next."""
    present = np.flatnonzero(np.isfinite(values).any(axis=1))
    order = present[np.argsort(np.nanmean(values[present], axis=1))].tolist()
    groups = [order[:1]]
    for run in order[1:]:
        if _apart(values[run] - values[groups[-1][-1]], least):
            groups.append([])
        groups[-1].append(run)
    return groups


def _scatter(values: Float[np.ndarray, "replicate point"], groups: list[list[int]]) -> float:
    """The typical sd of runs within a group: 0 if each is alone."""
    runs = np.ma.masked_invalid(values)
    sds = [runs[group].std(axis=0, ddof=1).compressed() for group in groups if len(group) > 1]
    pooled = np.concatenate([np.zeros(0), *sds])
    return float(np.median(pooled)) if pooled.size else 0.0


def _lack_a_majority(groups: list[list[int]]) -> bool:
    sizes = list(map(len, groups))
    return sum(sizes) - max(sizes) > sum(sizes) // _SEVERAL


def doubt_replicates(
    source: Source, labels: Sequence[str], advice: str = _GROUP_ADVICE, noiseless: bool = False
) -> list[str]:
    """A warning that a source's runs may not be replicates, in a list; or an empty list.

    Noise may move a whole run, so groups that stay apart are only suspect. They are refused where
    the noise is known and cannot explain them, or where the runs are `noiseless`.
    """
    if len(source.values) < 2:
        return []
    values = np.where(source.used, source.values, np.nan)[:, np.argsort(source.x, kind="stable")]
    # Positive curves differ by factors, and their logarithms show that at every x.
    scaled = np.log(values) if np.nanmin(values) > 0 else values
    groups = _groups(scaled)
    if _lack_a_majority(groups):
        # Smooth noise can leave gaps too, but none far wider than the groups themselves.
        groups = _groups(scaled, _WIDE * _scatter(scaled, groups))
    if not _lack_a_majority(groups):
        return []
    named = listing((f"({listing((labels[i] for i in sorted(g)), 3)})" for g in groups), 4)
    doubt = (
        f"its runs would be averaged as replicates, but fall into {len(groups)} groups that differ "
        f"by far more than the noise along each run: {named}. {advice}"
    )
    known_sd = None if source.sd is None else float(np.nanmedian(source.sd))
    if (
        noiseless
        or source.exact
        or (known_sd and _lack_a_majority(_groups(values, _FAR * known_sd)))
    ):
        raise InputError(doubt)
    return [doubt]


def warn_of(doubts: Sequence[str]) -> None:
    """Give the first of some warnings of one kind, and say how many more there are."""
    if doubts:
        more = f". The same holds for {len(doubts) - 1} more" if len(doubts) > 1 else ""
        warnings.warn(doubts[0] + more, FitWarning, stacklevel=2)
