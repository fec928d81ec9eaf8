"""Every validation picture, clean and with each kind of fault, through the default method."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, ImageDraw

import gpudiff

from .faults import FAULTS, Fault, load
from .table import Row

WORSE, VISIBLE = 0.1, 40.0  # dB: a loss that counts, and a change to a clean picture that shows
_COPIED = 70.0  # the score of a picture without any error, so that one cannot carry a mean
_CROP, _SHOWN, _CAPTION = 160, 3, 14
SHEET = Path("scorecard.png")


class Trial(NamedTuple):
    """One picture under one fault."""

    name: str
    truth: np.ndarray
    before: np.ndarray
    after: np.ndarray

    @property
    def gain(self) -> float:
        """In dB. For a picture without a fault, it is the result's own PSNR."""
        before, after = (_psnr(self.truth, each) for each in (self.before, self.after))
        return after if np.array_equal(self.before, self.truth) else after - before


def _psnr(truth: np.ndarray, values: np.ndarray) -> float:
    error = np.mean(np.square(values.astype(float) - truth))
    return float(min(10 * np.log10(255**2 / error), _COPIED)) if error else _COPIED


def trials(paths: Sequence[Path], fault: Fault) -> list[Trial]:
    """Each picture has its own seed, so a part of the set gives the same trials as the whole."""
    pairs = [
        fault.make(
            np.array(Image.open(path).convert("L" if fault.grey else "RGB")),
            np.random.default_rng(list(path.stem.encode())),
        )
        for path in paths
    ]
    befores = [before for _, before in pairs]
    if fault.save is None:
        afters = [gpudiff.denoise(before, **dict[str, Any](fault.options)) for before in befores]
    else:
        with TemporaryDirectory() as name:
            (source := Path(name, "in")).mkdir()
            for n, before in enumerate(befores):
                fault.save(source / f"{n:04}", before)
            raw = any(source.glob("*.dng"))
            done = gpudiff.batch.run(source, Path(name, "out"), format=None if raw else "png")
            if failed := [file for file in done.files if file.error]:
                raise SystemExit(f"{paths[int(failed[0].input[:4])]} failed: {failed[0].error}")
            befores, afters = (
                list(map(load, sorted(Path(name, side).glob("[0-9]*")))) for side in ("in", "out")
            )
    each = zip(paths, pairs, befores, afters, strict=True)
    return [Trial(path.stem, truth, before, after) for path, (truth, _), before, after in each]


def gains(paths: Sequence[Path], name: str) -> np.ndarray:
    """Each picture's, under the fault of that name."""
    return np.array([trial.gain for trial in trials(paths, FAULTS[name])])


def pictures(data: Path) -> list[Path]:
    """The validation pictures."""
    if not (paths := sorted(data.glob("validation/*.webp"))):
        raise SystemExit(f"{data / 'validation'} holds no pictures. See docs/training.md.")
    return paths


def scorecard(data: Path) -> Iterator[Row]:
    """The figures that have a pass line. Then it prints the whole table, and saves the sheet."""
    found, worst = {}, {}
    for name, fault in FAULTS.items():
        each = trials(pictures(data), fault)
        found[name] = np.array([trial.gain for trial in each])
        worst[name] = sorted(each, key=lambda trial: trial.gain)[:_SHOWN]
    clean = np.r_[found["None"], found["None, grey"]]
    yield Row(f"clean pictures under {VISIBLE:.0f} dB", sum(clean < VISIBLE), 12, 2, 0, True)
    yield Row("- the worst", clean.min(), 30, 38)
    for name, most in ("JPEG of quality 60", 5), ("Raw file, 6,000 electrons at white", 10):
        yield Row(f"{name}: made worse", sum(found[name] < -WORSE), most, 0, 0, True)
    yield Row(
        "clean, with joint: the worst", found['None, with `color="joint"`'].min(), 30, _COPIED
    )
    harmed = (found['None, with `stripes="both"`'] < 35) & (found["None"] >= 35)
    yield Row("clean, with stripes: those that fall under 35 dB", sum(harmed), 10, 0, 0, True)
    print("", *_table(found), sep="\n")
    _sheet(worst).save(SHEET)
    print(f"\nThe worst crops are in {SHEET}: each is the truth, the input and the result.")


def _table(found: dict[str, np.ndarray]) -> Iterator[str]:
    yield "| Fault | Mean gain | Made worse | The worst |"
    yield "| --- | --- | --- | --- |"
    for name, each in found.items():
        if name.startswith("None"):
            changed = f"{np.sum(each < _COPIED)} changed, {np.sum(each < VISIBLE)} to under 40 dB"
            yield f"| {name} | | {changed} | {each.min():.1f} dB against itself |"
        else:
            yield f"| {name} | {each.mean():.2f} | {np.sum(each < -WORSE)} | {each.min():.2f} |"


def _sheet(worst: dict[str, list[Trial]]) -> Image.Image:
    width, height = 3 * _CROP + 8, _CROP + _CAPTION + 4
    sheet = Image.new("RGB", (_SHOWN * width, len(worst) * height), "white")
    for row, (name, each) in enumerate(worst.items()):
        for column, trial in enumerate(each):
            left, top = column * width, row * height
            caption = f"{name}: {trial.name[:36]}, {trial.gain:.1f} dB"
            ImageDraw.Draw(sheet).text((left, top + 1), caption, "black")
            crop = _most_harmed(trial)
            for n, values in enumerate(trial[1:]):
                shown = Image.fromarray(_as_bytes(values[crop]))
                sheet.paste(shown, (left + n * _CROP, top + _CAPTION))
    return sheet


def _as_bytes(values: np.ndarray) -> np.ndarray:
    shown = values[..., :3] if values.ndim == 3 else values
    return shown.round().clip(0, 255).astype(np.uint8)


def _most_harmed(trial: Trial) -> tuple[slice, slice]:
    before, after = (np.square(each.astype(float) - trial.truth) for each in trial[2:])
    starts = (range(0, side - _CROP + 1, 16) for side in trial.truth.shape[:2])
    rows, columns = ([slice(start, start + _CROP) for start in each] for each in starts)
    crops = [(down, across) for down in rows for across in columns]
    return max(crops, key=lambda crop: np.sum(after[crop] - before[crop]))
