"""A verdict with its figure: the evidence that every result carries."""

from collections.abc import Iterable
from dataclasses import dataclass

from .display import Block, Result, Table, figure


@dataclass(frozen=True, repr=False)
class Check(Result):
    """``value`` against ``limit``, which is text such as ``"≤ 0.2"``."""

    name: str
    passed: bool
    value: float
    limit: str

    @classmethod
    def at_most(cls, name: str, value: float, limit: float) -> "Check":
        return cls(name, bool(value <= limit), float(value), f"≤ {figure(float(limit))}")

    @classmethod
    def below(cls, name: str, value: float, limit: float) -> "Check":
        return cls(name, bool(value < limit), float(value), f"< {figure(float(limit))}")

    def __blocks__(self) -> list[Block]:
        return [f"{verdict(self.passed)} {self.name}: {figure(self.value)} ({self.limit})"]


def verdict(passed: bool) -> str:
    return "PASS" if passed else "FAIL"


def check_table(checks: Iterable[Check], title: str = "Checks") -> Table:
    rows = [[verdict(c.passed), c.name, c.value, c.limit] for c in checks]
    return Table(title, ["", "check", "value", "limit"], rows, digits=4)
