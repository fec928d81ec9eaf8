"""Printing figures beside their pass lines, as a Markdown table."""

from collections.abc import Iterable
from typing import NamedTuple


class Row(NamedTuple):
    """One figure. More is better, unless `at_most` says otherwise."""

    name: str
    value: float
    must: float | None = None
    aim: float | None = None
    digits: int = 2
    at_most: bool = False

    @property
    def passes(self) -> bool:
        """Whether the figure is on the right side of its pass line, if it has one."""
        if self.must is None:
            return True
        return self.value <= self.must if self.at_most else self.value >= self.must


def print_table(rows: Iterable[Row]) -> bool:
    """Print each row as it is measured. Returns whether all of them pass."""
    print("| | measured | must | aim |\n| --- | --- | --- | --- |")
    passed = True
    for row in rows:
        must, aim = ("" if limit is None else f"{limit:.4g}" for limit in (row.must, row.aim))
        value = f"{row.value:.{row.digits}f}" + ("" if row.passes else " MISSED")
        print(f"| {row.name} | {value} | {must} | {aim} |", flush=True)
        passed &= row.passes
    return passed
