"""What a compiled program does in sequence, read from its optimised HLO.

A kernel is one fusion, copy, product or library call. A loop counts its body once for each trip.
Flops count every arithmetic operation and function as one, and library calls by their usual rule.
"""

import functools
import math
import re
from typing import NamedTuple

import numpy as np

_INSTRUCTION = re.compile(r"^\s+(?:ROOT )?(\S+) = (.*?) ([a-z][\w-]*)\((.*)$")
_LAUNCH_NOTHING = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
_ARITHMETIC = {"add", "subtract", "multiply", "divide", "exponential", "log", "sqrt", "rsqrt"}
# Over n³, for a matrix of order n.
_FACTORISATIONS = {"getrf": 2 / 3, "potrf": 1 / 3, "syevd": 9.0}


class _Instruction(NamedTuple):
    shape: list[int]  # Of its first output.
    operation: str
    rest: str  # Its operands and attributes.

    def called(self, role: str) -> str:
        return re.findall(rf"{role}=(%[\w.-]+)", self.rest)[0]


def _parse(text: str) -> tuple[dict[str, dict[str, _Instruction]], str]:
    """The instructions of each computation by name, and the name of the entry."""
    computations, entry, current = {}, "", {}
    for line in text.splitlines():
        if header := re.match(r"(ENTRY )?(%[\w.-]+) .*\{$", line):
            current = computations[header[2]] = {}
            entry = header[2] if header[1] else entry
        elif found := _INSTRUCTION.match(line):
            name, result, operation, rest = found.groups()
            first_shape = result.partition("[")[2].partition("]")[0]
            sizes = [int(size) for size in re.findall(r"\d+", first_shape)]
            current[name] = _Instruction(sizes, operation, rest)
    return computations, entry


def _own_flops(this: _Instruction, neighbours: dict[str, _Instruction]) -> float:
    size = math.prod(this.shape)
    if this.operation not in ("dot", "reduce", "custom-call"):
        return size * (this.operation in _ARITHMETIC)
    left = neighbours[re.findall(r"%[\w.-]+", this.rest)[0]].shape
    if this.operation == "reduce":
        return math.prod(left)
    if this.operation == "dot":
        axes = re.findall(r"\d+", "".join(re.findall(r"lhs_contracting_dims=\{(.*?)\}", this.rest)))
        return 2 * size * math.prod(left[int(axis)] for axis in axes)
    factor = next((f for name, f in _FACTORISATIONS.items() if name in this.rest), 1.0)
    return factor * size * left[-1] if left else 0.0  # A factor of one is a triangular solve's.


def kernels_and_flops(text: str) -> np.ndarray:
    """Both, for one call of a program whose loops all have a fixed length."""
    computations, entry = _parse(text)

    @functools.cache
    def cost(name: str) -> np.ndarray:
        total = np.zeros(2)
        for this in computations[name].values():
            if this.operation == "while":
                trips = int(re.findall(r'known_trip_count":\{"n":"(\d+)', this.rest)[0])
                total += trips * cost(this.called("body"))
            elif this.operation == "call":
                total += cost(this.called("to_apply"))
            elif this.operation == "fusion":
                total += 1, cost(this.called("calls"))[1]
            elif this.operation not in _LAUNCH_NOTHING:
                total += 1, _own_flops(this, computations[name])
        return total

    return cost(entry)
