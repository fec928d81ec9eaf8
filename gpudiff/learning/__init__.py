"""`learn`: a model for a user's own instrument."""

import warnings
from collections.abc import Sequence
from os import PathLike

from ..backends import Array
from ..models.model import Model
from ..settings import parameters as p


def learn(
    noisy: Sequence[Array] | str | PathLike[str],
    clean: Sequence[Array] | str | PathLike[str] | None = None,
    *,
    steps: int = p.STEPS.default,
    seed: int = p.SEED.default,
    channel_axis: int | str | None = "auto",
    axes: str | None = None,
    spacing: Sequence[float] | None = p.SPACING.default,
) -> Model:
    """Learn a model for one instrument, to give to `denoise(model=)`. This needs torch.

    A fifth of the scenes, or a quarter of the field if there is only one, is held out to test the
    model. If it does not beat the default there, a warning says so. After Ctrl-C, the best model
    so far is returned.

    Parameters
    ----------
    noisy
        A list of images or volumes, or a folder of them. Without `clean`, each holds repeated
        exposures of one scene: along its first axis, or as a list, a stack or a subfolder.
    clean
        A long exposure or an average for each noisy image. Files are matched by name. It may have
        another gain and offset, and be shifted by up to 16 pixels.
    steps
        How long to learn. Many scenes may gain from more.
    seed
        The same seed gives the same model, on the same processor.
    channel_axis, axes, spacing
        As in `gpudiff.denoise`, for one exposure.

    Returns
    -------
    Model
        It has `save(path)`, and the `scores` of its test.

    Examples
    --------
    >>> model = learn("noisy", "clean")  # doctest: +SKIP
    >>> model.save("microscope.npz")  # doctest: +SKIP
    >>> learn([], [])
    Traceback (most recent call last):
    ValueError: Give some noisy images, and one clean image for each, not 0 noisy and 0 clean ones.
    """
    from ..pipeline.stacks import Stacking  # These load SciPy and the codecs.
    from . import run, sources

    reading = sources.Reading(Stacking.checked(axes=axes), channel_axis, p.SPACING.check(spacing))
    found = run.learn(noisy, clean, reading, p.STEPS.check(steps), p.SEED.check(seed), quiet=False)
    for note in found.notes + [run.NOT_BETTER] * (not found.is_better):
        warnings.warn(note, stacklevel=2)
    return found.model
