"""Numbered files that make a series in time: frame2 comes before frame10."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence

from ..formats.joining import Group
from ..formats.table import format_of_name

_TIME = re.compile(r"t|tp|tm|time|timepoint|frame|frm|fr")
_NOT_TIME = re.compile(r"c|ch|chan|channel|w|wave|z|slice|s|site|p|pos|position|xy|well|tile|fov")
_CHANNEL = re.compile(r"c|ch|chan|channel|w|wave")
_UNIT = r"(?:ms|s|sec|min|h)(?![a-z])"
# A point is a decimal one only in a number that is marked as a time.
_NUMBER = re.compile(
    rf"((?:(?<=(?<![a-z])t)|(?<=(?<![a-z])t[_=-])|(?<=time)|(?<=time[_=-]))\d+\.\d+"
    rf"|\d+\.\d+(?=_?{_UNIT})|\d+)",
    re.ASCII | re.IGNORECASE,
)

Numbers = tuple[float, ...]


def numbered(names: Sequence[str]) -> Iterator[Group]:
    """The series among files of one folder whose names differ only in their numbers."""
    alike: dict[tuple[str, ...], dict[Numbers, str]] = defaultdict(dict)
    for name in names:
        folder, _, base = name.rpartition("/")
        stem = format_of_name(base)[1]
        parts = _NUMBER.split(stem)
        numbers = tuple(float(text) if "." in text else int(text) for text in parts[1::2])
        alike[folder, base[len(stem) :].lower(), *parts[::2]].setdefault(numbers, name)
    for (_, _, *texts), files in alike.items():
        yield from _series(texts, files)


def _series(texts: list[str], files: dict[Numbers, str]) -> Iterator[Group]:
    """`texts` are what stands before, between and after the numbers."""
    counts = [len(set(column)) for column in zip(*files, strict=True)]
    labels = [_last_word(text) for text in texts]
    varying = [
        n for n, count in enumerate(counts) if count > 1 and not _CHANNEL.fullmatch(labels[n])
    ]
    if not varying:
        return

    def is_time(n: int) -> bool:
        return bool(_TIME.fullmatch(labels[n]) or re.match(f"_?{_UNIT}", texts[n + 1].lower()))

    def likelihood(n: int) -> tuple[bool, bool, int, int]:
        # Of a count and a stamp that goes with it, the count is first. In a grid, time is last.
        place = -n if counts[n] == len(files) else n
        return is_time(n), not _NOT_TIME.fullmatch(labels[n]), counts[n], place

    time = max(varying, key=likelihood)
    apart = [n for n in range(len(counts)) if n != time and not _is_a_stamp(list(files), n, time)]
    rivals = [n for n in apart if n in varying and likelihood(n)[:2] == likelihood(time)[:2]]
    note = (
        f"Its name holds several numbers, and number {time + 1} was taken for time. If that is "
        "wrong, put a t before the right one."
    )
    series = defaultdict(list)
    for numbers in sorted(files, key=lambda numbers: (numbers[time], numbers)):
        series[tuple(numbers[n] for n in apart)].append(files[numbers])
    for frames in series.values():
        if len(frames) > 1:
            yield Group(tuple(frames), note=note if rivals else None)


def _last_word(text: str) -> str:
    words = re.findall("[A-Z]?[a-z]+|[A-Z]+(?![a-z])", text)
    return words[-1].lower() if words else ""


def _is_a_stamp(files: list[Numbers], column: int, time: int) -> bool:
    """Whether a number only goes along with time, as the hour of each exposure does."""
    pairs = {(numbers[time], numbers[column]) for numbers in files}
    times, values = (len(set(each)) for each in zip(*pairs, strict=True))
    return len(pairs) == values or (len(pairs) == times and column > time)
