"""DNG's lists of opcodes: the corrections that a file leaves to whoever develops it."""

import struct
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..document import FileError
from ..ifd import Tag
from . import tags
from .tags import Negative

FIX_BAD_PIXELS, MAP_POLYNOMIAL, GAIN_MAP = 4, 8, 9
_HEADER, _GAIN_MAP = struct.Struct(">4I"), struct.Struct(">10I4dI")
_LISTS = (tags.FIRST_OPCODES, tags.SECOND_OPCODES, tags.THIRD_OPCODES)


class Opcode(NamedTuple):
    """One correction."""

    number: int
    parameters: bytes


def listed(negative: Negative, code: int) -> Iterator[Opcode]:
    """Those of one list. Each has a number, a version, flags and a length."""
    tag = negative.sensor.get(code)
    data = tag.data if isinstance(tag, Tag) else b""
    at = 4
    while at + _HEADER.size <= len(data):
        number, _, _, length = _HEADER.unpack_from(data, at)
        at += _HEADER.size + length
        yield Opcode(number, data[at - length : at])


def has_others(negative: Negative, applied: set[int]) -> bool:
    """Whether any list has a correction that is not among those."""
    return any(each.number not in applied for code in _LISTS for each in listed(negative, code))


def apply_gain_maps(negative: Negative, light: np.ndarray) -> None:
    """Undo the lens's shading in (y, x, samples) light, as a phone's file asks."""
    for number, parameters in listed(negative, tags.SECOND_OPCODES):
        if number != GAIN_MAP:
            continue
        try:
            _apply_gain_map(parameters, light)
        except (struct.error, ValueError, ArithmeticError) as error:
            raise FileError(
                "Its map of the lens's shading is damaged. Leave out --format, to get a DNG."
            ) from error


def _apply_gain_map(parameters: bytes, light: np.ndarray) -> None:
    top, left, bottom, right, first, planes, *numbers = _GAIN_MAP.unpack_from(parameters)
    pitch, points, spacing, origin = (numbers[n : n + 2] for n in (0, 2, 4, 6))
    count = points[0] * points[1] * numbers[8]
    gains = np.frombuffer(parameters, ">f4", count, _GAIN_MAP.size).reshape(*points, numbers[8])
    if not (count and np.isfinite([*spacing, *origin]).all() and (np.abs(gains) < 1e6).all()):
        raise ValueError
    area = slice(top, bottom, pitch[0]), slice(left, right, pitch[1])
    for axis, part in enumerate(area):
        places = (np.arange(light.shape[axis])[part] + 0.5) / light.shape[axis]
        with np.errstate(over="ignore"):
            at = ((places - origin[axis]) / (spacing[axis] or 1)).clip(0, points[axis] - 1)
        low, high = (gains.take(at.astype(int) + n, axis, mode="clip") for n in (0, 1))
        gains = low + (high - low) * np.expand_dims(at % 1, (1 - axis, 2)).astype(np.float32)
    for n in range(first, min(first + planes, light.shape[2])):
        light[*area, n] *= gains[..., min(n - first, gains.shape[2] - 1)]
