"""What a report says of a file and of a run."""

from typing import Any

from .. import __version__
from ..batch.results import FileResult, Summary, is_uncertain, noise_of, size_in_words
from ..methods.choosing import Settings
from ..methods.table import METHODS
from . import page

_STACKS = {"volume": "as a volume", "frames": "frame by frame", "series": "as a series in time"}
_FOUND = {
    "correlated": "grain wider than a pixel",
    "salt_and_pepper": "salt-and-pepper specks",
    "hot_pixels": "hot pixels",
    "mosaic": "a colour mosaic",
    "jpeg": "JPEG compression",
    "guard": "a pattern that was kept apart from the noise",
}
_MUCH = 0.2  # of the range, as the root mean square of what was removed
_AUTO = (
    "trained nonlinear reaction diffusion (after Chen and Pock, 2017, and Perona and Malik, 1990), "
    "with the noise estimated from each image by a neural network that was trained on simulated "
    "noise"
)


def details(file: FileResult, method: str) -> str:
    """What was found and done."""
    records = [record for record in file.parameters if "left_alone" not in record]
    return " ".join([*([_in_words(records, method)] if records else []), *file.notes])


def sizes(file: FileResult) -> str:
    """Before and after, if this run wrote it."""
    if file.input_bytes is None or file.output_bytes is None:
        return ""
    return f"It took {size_in_words(file.input_bytes)}, and now {size_in_words(file.output_bytes)}."


def forecast_in_words(file: FileResult) -> str:
    """What the default method would do to a file."""
    records = [record for record in file.parameters if "copied" in record]
    if not records:
        return "would be left as it is" * any("left_alone" in each for each in file.parameters)
    if (sigma := noise_of(records)) is not None:
        return f"would be denoised, for {_found(records, sigma)}"
    why = "what may be noise or texture" if is_uncertain(file) else "no noise"
    return f"would be copied, with {why}"


def _found(records: list[dict[str, Any]], sigma: float) -> str:
    kinds = (label for key, label in _FOUND.items() if any(r.get(key) for r in records))
    return ", ".join([f"noise of standard deviation {sigma:.3g}", *kinds])


def _in_words(records: list[dict[str, Any]], method: str) -> str:
    if method != "auto" or "sigma" not in records[0]:
        return page.describe(records[0]) + "."
    if (sigma := noise_of(records)) is None:
        return "It has no noise worth removing, and was copied."
    how = f" Denoised {_STACKS[records[0]['stack']]}." if "stack" in records[0] else ""
    return f"Found {_found(records, sigma)}.{how}"


def change(file: FileResult) -> float:
    """The most that any of its images changed."""
    changes = (record.get("change") for record in file.parameters)
    return max((each for each in changes if isinstance(each, float)), default=0.0)


def doubts(file: FileResult) -> list[str]:
    """Why a file deserves a look before the others."""
    flags = sorted({flag for record in file.parameters for flag in record.get("suggested", ())})
    reasons = {
        "a pattern was nearly taken for noise": any(r.get("guard") for r in file.parameters),
        "it may still have noise (--assume-noisy removes it)": is_uncertain(file),
        "it changed very much": change(file) > _MUCH,
        f"it may need {' and '.join(flags)}": bool(flags),
    }
    return [reason for reason, holds in reasons.items() if holds]


def methods_paragraph(summary: Summary, settings: Settings) -> str:
    """A few sentences to paste into a paper."""
    good = [file for file in summary.files if file.status != "failed"]
    defaults = METHODS[settings.method].defaults
    auto = settings.method == "auto"
    given = {k: v for k, v in settings.options.items() if not auto or v != defaults[k]}
    chosen = page.describe(given, zeros=auto)
    how = _AUTO if auto else f"its method {settings.method}"
    sentences = [f"Images were denoised with gpudiff {__version__}, using {how}."]
    sentences.append(
        f"The settings were: {chosen}." if chosen else "All settings had their defaults."
    )
    if not auto and None in (settings.options.get(name, 0) for name in ("kappa", "sigma")):
        sentences.append("The threshold was set from each image's estimated noise.")
    sigmas = [sigma for file in good if auto and (sigma := noise_of(file.parameters)) is not None]
    if sigmas:
        ends = " to ".join(dict.fromkeys(f"{end(sigmas):.3g}" for end in (min, max)))
        sentences.append(f"The noise had a standard deviation of {ends}, in the images' units.")
    taken = {record.get("stack") for file in good for record in file.parameters}
    if ways := [way for key, way in _STACKS.items() if key in taken]:
        sentences.append(f"Stacks were each processed {' or '.join(ways)}.")
    if auto and (copied := sum(map(is_copy, good))):
        sentences.append(
            f"Of {len(good)} files, {copied} had no noise to remove, and were not changed."
        )
    return " ".join(sentences)


def is_copy(file: FileResult) -> bool:
    """Whether it had nothing to remove, in this run or an earlier one."""
    return bool(file.parameters) and all(record.get("copied") for record in file.parameters)
