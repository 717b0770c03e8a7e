"""A verdict with its figure: the evidence that every result carries."""

from collections.abc import Iterable
from dataclasses import dataclass

from .display import Block, Result, Table, figure


@dataclass(frozen=True, repr=False)
class Check(Result):
    """One verdict, with the figure and the limit behind it. Results list these as ``checks``.

    Parameters
    ----------
    name : str
        What was checked.
    passed : bool
        The verdict.
    value : float
        The figure that was found.
    limit : str
        What the figure had to meet, as text such as ``"≤ 0.2"``.

    Examples
    --------
    >>> import symloop as sl
    >>> check = sl.Check.at_most("overshoot", 0.25, limit=0.2)
    >>> check
    FAIL overshoot: 0.25 (≤ 0.2)
    >>> check.passed
    False
    """

    name: str
    passed: bool
    value: float
    limit: str

    @classmethod
    def at_most(cls, name: str, value: float, limit: float) -> "Check":
        """Return the check that ``value ≤ limit``.

        Parameters
        ----------
        name : str
            What is checked.
        value : float
            The figure that was found. NaN fails.
        limit : float
            The largest value that passes.
        """
        passed = bool(value <= limit)
        return cls(name=name, passed=passed, value=float(value), limit=f"≤ {figure(float(limit))}")

    @classmethod
    def below(cls, name: str, value: float, limit: float) -> "Check":
        """Return the check that ``value < limit``.

        Parameters
        ----------
        name : str
            What is checked.
        value : float
            The figure that was found. NaN fails.
        limit : float
            The smallest value that fails.
        """
        passed = bool(value < limit)
        return cls(name=name, passed=passed, value=float(value), limit=f"< {figure(float(limit))}")

    def __blocks__(self) -> list[Block]:
        return [f"{verdict(self.passed)} {self.name}: {figure(self.value)} ({self.limit})"]


def verdict(passed: bool) -> str:
    """Return ``PASS`` or ``FAIL``, which a table in HTML shows in colour."""
    return "PASS" if passed else "FAIL"


def check_table(checks: Iterable[Check], title: str = "Checks") -> Table:
    """Return a table with a row for each check."""
    rows = [[verdict(check.passed), check.name, check.value, check.limit] for check in checks]
    return Table(title, ["", "check", "value", "limit"], rows, digits=4)
