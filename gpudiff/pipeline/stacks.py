"""What the axes of a stack are taken for, by the file's word and the user's."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..formats.document import FileError, Picture
from ..settings import parameters as p

_UNNAMED, _RELATED = "QI", "TZLQI"


class Roles(NamedTuple):
    """Some of a picture's `stack_axes`. Along the others lie images that share nothing."""

    time: int | None = None  # Its frames are denoised together.
    depth: int | None = None
    frames: int | None = None  # Its images never mix, but tell about each other's noise.


@dataclass(frozen=True)
class Stacking:
    """The flags `--stack` and `--axes`. If `joint`, an axis of the stack counts as channels."""

    stack: str = p.STACK.default
    axes: str | None = None
    joint: bool = False

    @classmethod
    def checked(cls, stack: str = p.STACK.default, axes: str | None = None) -> "Stacking":
        """A T among the axes asks for a series."""
        stack = p.STACK.check(stack)
        axes = p.AXES.check(axes)
        axes = axes and p.in_zyx(axes)
        timed = axes is not None and "T" in axes
        if axes and stack not in (
            "auto",
            "series" if timed else "volume" if "Z" in axes else "frames",
        ):
            raise ValueError(f"--axes {axes} and --stack {stack} disagree. Leave out --stack.")
        return cls("series" if timed else stack, axes)

    def letters(self, picture: Picture) -> str | None:
        """The user's axes in a picture's letters, if they fit. The C of colours may be left out."""
        letters = (self.axes or "").replace("C", "S")
        if "S" in picture.axes and "S" not in letters and len(letters) < len(picture.axes):
            at = picture.axes.index("S")
            letters = letters[:at] + "S" + letters[at:]
        return letters if len(letters) == picture.pixels.ndim else None

    def renamed(self, picture: Picture) -> Picture:
        """A view of a picture with the user's axes, and with Y and X after those of the stack."""
        if not (self.axes or self.joint):
            return picture
        letters = self.letters(picture) if self.axes else picture.axes
        if not letters:
            shape = picture.pixels.shape
            raise FileError(
                f"--axes {self.axes} has {len(self.axes or '')} letters, but its shape {shape} has "
                f"{len(shape)} axes. Give a letter for each."
            )
        if self.joint and "S" not in letters:
            letters = _with_bands(letters, picture.pixels.shape)
        order = sorted(range(len(letters)), key=lambda n: "YXS".find(letters[n]))

        def turned(values: np.ndarray) -> np.ndarray:
            return np.broadcast_to(values, picture.pixels.shape).transpose(order)

        same_samples = letters.find("S") == picture.axes.find("S")
        return replace(
            picture,
            pixels=picture.pixels.transpose(order),
            axes="".join(letters[n] for n in order),
            alpha=picture.alpha if same_samples else None,
            kept=None if picture.kept is None else turned(picture.kept),
        )

    def roles(self, picture: Picture) -> Roles:
        """A file's T mixes frames only if the user asks for a series."""
        axes = {n: letter for n, letter in picture.stack_axes.items() if letter != "C"}

        def last(letters: str) -> int | None:
            return max((n for n in axes if axes[n] in letters), default=None)

        def take(*choices: str) -> int | None:
            found = next((n for n in map(last, choices) if n is not None), None)
            if found is not None:
                del axes[found]
            return found

        others = "".join(axes.values()).replace("Z", "")
        time = take("T", _UNNAMED, others, "Z") if self.stack == "series" else None
        depth = take(*{"frames": [], "volume": ["Z", others]}.get(self.stack, ["Z"]))
        return Roles(time, depth, take("T", _RELATED) if time is None else None)


def _with_bands(letters: str, shape: tuple[int, ...]) -> str:
    """The letters, with S for the axis that most likely holds related channels."""
    stack = [n for n, letter in enumerate(letters) if letter not in "YX" and shape[n] > 1]
    if not stack:
        return letters
    bands = max(stack, key=lambda n: (letters[n] == "C", letters[n] != "Z", n))
    return letters[:bands] + "S" + letters[bands + 1 :]
