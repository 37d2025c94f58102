"""A measured figure, beside its target."""

import math
from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Figure:
    measure: str
    result: str
    target: str = ""
    met: bool | None = None  # None if there is no target, or nothing to compare with


def percentile(samples: Sequence[float], fraction: float) -> float:
    return sorted(samples)[math.ceil(fraction * len(samples)) - 1]


def duration(seconds: float) -> str:
    return f"{seconds * 1000:.1f} ms" if seconds < 0.1 else f"{seconds * 1000:.0f} ms"


def within(measure: str, seconds: float, times: float, baseline: float, name: str) -> Figure:
    """A duration that should be at most `times` the `baseline`."""
    result = f"{duration(seconds)}, {seconds / baseline:.2f}x of {duration(baseline)}"
    return Figure(measure, result, f"{times:g}x {name}", seconds <= times * baseline)
