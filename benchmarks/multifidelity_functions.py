"""The usual pairs of a costly and a cheap test function, made into curves.

The pairs are those of Forrester, Sóbester and Keane (2007), Xiong, Qian and Wu (2013), Dong et al.
(2015) and Perdikaris et al. (2017). Along a curve, x moves the point a little in every parameter.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

X = np.linspace(0.0, 1.0, 20)
# x moves each parameter by this share of its range. The ends of a range, where some are singular,
# are left out.
SLIDE, MARGIN = 0.15, 0.001

Function = Callable[..., np.ndarray]


class Pair(NamedTuple):
    """Two functions of the parameters, and the range of each parameter."""

    costly: Function
    cheap: Function
    bounds: list[tuple[float, float]]

    def curves(self, function: Function, unit: np.ndarray) -> np.ndarray:
        """(run, x), for (run, parameter) points of the unit cube."""
        low, high = np.transpose(self.bounds)
        moved = (1 - SLIDE) * unit[:, None] + SLIDE * X[:, None]
        points = low + (high - low) * (MARGIN + (1 - 2 * MARGIN) * moved)
        return function(*np.moveaxis(points, -1, 0))


def forrester(a: np.ndarray) -> np.ndarray:
    return (6 * a - 2) ** 2 * np.sin(12 * a - 4)


def currin(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    ratio = np.polyval([2300, 1900, 2092, 60], a) / np.polyval([100, 500, 4, 20], a)
    return -np.expm1(-0.5 / np.maximum(b, 1e-9)) * ratio


def cheap_currin(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    steps = (-0.05, 0.05)
    return np.mean([currin(a + i, b + j) for i in steps for j in steps], axis=0)


def plain_branin(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    valley = b - 5.1 * a**2 / (4 * np.pi**2) + 5 * a / np.pi - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a) + 10


def cheap_branin(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return plain_branin(0.7 * a, 0.7 * b) - 15.75 * b + 20 * (0.9 + a) ** 2 - 50


def bohachevsky(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a**2 + 2 * b**2 - 0.3 * np.cos(3 * np.pi * a) - 0.4 * np.cos(4 * np.pi * b) + 0.7


def booth(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a + 2 * b - 7) ** 2 + (2 * a + b - 5) ** 2


def himmelblau(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a**2 + b - 11) ** 2 + (b**2 + a - 7) ** 2


def camel(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return 4 * a**2 - 2.1 * a**4 + a**6 / 3 + a * b - 4 * b**2 + 4 * b**4


def park_a(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> np.ndarray:
    return a / 2 * (np.sqrt(1 + (b + c**2) * d / a**2) - 1) + (a + 3 * d) * np.exp(1 + np.sin(c))


def cheap_park_a(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> np.ndarray:
    return (1 + np.sin(a) / 10) * park_a(a, b, c, d) - 2 * a + b**2 + c**2 + 0.5


def park_b(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> np.ndarray:
    return 2 / 3 * np.exp(a + b) - d * np.sin(c) + c


def borehole(factor: float, offset: float) -> Function:
    def flow(*point: np.ndarray) -> np.ndarray:
        radius, reach, upper, upper_head, lower, lower_head, length, conductivity = point
        log = np.log(reach / radius)
        resistance = offset + 2 * length * upper / (log * radius**2 * conductivity) + upper / lower
        return factor * upper * (upper_head - lower_head) / (log * resistance)

    return flow


BOREHOLE_BOUNDS = [
    *((0.05, 0.15), (100, 50_000), (63_070, 115_600), (990, 1110)),
    *((63.1, 116), (700, 820), (1120, 1680), (9855, 12_045)),
]
PAIRS = {
    "Forrester": Pair(forrester, lambda a: 0.5 * forrester(a) + 10 * a - 10, [(0, 1)]),
    "Perdikaris": Pair(
        lambda a: (a - np.sqrt(2)) * np.sin(8 * np.pi * a) ** 2,
        lambda a: np.sin(8 * np.pi * a),
        [(0, 1)],
    ),
    "Currin": Pair(currin, cheap_currin, [(0, 1)] * 2),
    "Branin": Pair(lambda a, b: plain_branin(a, b) - 22.5 * b, cheap_branin, [(-5, 10), (0, 15)]),
    "Bohachevsky": Pair(
        bohachevsky, lambda a, b: bohachevsky(0.7 * a, b) + a * b - 12, [(-5, 5)] * 2
    ),
    "Booth": Pair(booth, lambda a, b: booth(0.4 * a, b) + 1.7 * a * b - a + 2 * b, [(-10, 10)] * 2),
    "Himmelblau": Pair(
        himmelblau, lambda a, b: himmelblau(0.5 * a, 0.8 * b) + b**3 - (a + 1) ** 2, [(-4, 4)] * 2
    ),
    "six-hump camel": Pair(camel, lambda a, b: camel(0.7 * a, 0.7 * b) + a * b - 15, [(-2, 2)] * 2),
    "Park A": Pair(park_a, cheap_park_a, [(0, 1)] * 4),
    "Park B": Pair(park_b, lambda *point: 1.2 * park_b(*point) - 1, [(0, 1)] * 4),
    "borehole": Pair(borehole(2 * np.pi, 1.0), borehole(5.0, 1.5), BOREHOLE_BOUNDS),
}
