"""Making noisy test images."""

import numpy as np

from ..arrays.checking import inspect
from ..arrays.image import like, to_floats, to_host, white_level
from ..backends import Array, store
from ..settings import parameters as p
from ..settings.naming import named


def add_noise(
    image: Array,
    kind: str = p.NOISE.default,
    *,
    sigma: float | None = None,
    amount: float | None = None,
    photons: float | None = None,
    contrast: float = p.CONTRAST.default,
    peak: float | None = p.PEAK.default,
    seed: int | None = None,
    batch_axis: int | None = None,
    axes: str | None = None,
) -> Array:
    """A noisy copy of an image, of the same shape, dtype and library.

    Integers are rounded and saturate; floats are not clipped.

    Parameters
    ----------
    image
        Of any library, with the axes that `gpudiff.diffuse` takes.
    kind
        "gaussian", "salt-and-pepper", "poisson", or "none" for only a change of contrast.
    sigma
        Of Gaussian noise, in the image's units. Left out, 25/255 of `peak`.
    amount
        The share of values that salt-and-pepper noise sets to 0 or `peak`. Left out, 0.05.
    photons
        For Poisson noise, the mean count in a pixel at `peak`. Left out, 100.
    contrast
        A factor on differences from the mean, applied before the noise.
    peak
        The value of white. Left out, an integer type's largest; for floats, the first of 1, 255
        and the image's maximum that holds the image.
    seed
        The same seed gives the same noise.
    batch_axis, axes
        As in `gpudiff.diffuse`. Each image of a batch keeps its own mean.

    Examples
    --------
    >>> round(float(add_noise(np.zeros((300, 300)), sigma=5, seed=0).std()))
    5
    """
    channel_axis = None if np.ndim(image) - (batch_axis is not None) < 4 else -1
    checked = inspect(image, "auto" if axes else channel_axis, batch_axis, axes).frames_apart()
    original = to_host(checked.array)
    level = check_noise(kind, sigma=sigma, amount=amount, photons=photons)
    values = to_floats(original)
    contrast = p.CONTRAST.check(contrast)
    rng = np.random.default_rng(seed if seed is None else p.SEED.check(seed))
    white = p.PEAK.check(peak) or white_level(original.dtype, float(np.fmax.reduce(values, None)))
    missing = np.isnan(values)
    if contrast != 1:
        within = tuple(axis for axis in range(values.ndim) if axis not in checked.batch_axes)
        values += (contrast - 1) * (values - np.nanmean(values, within, keepdims=True))
    if kind == "gaussian":
        values += rng.normal(0, white * 25 / 255 if level is None else level, values.shape)
    elif kind == "poisson":
        values = rng.poisson(np.fmax(values, 0) * (level / white)) * (white / level)
    elif kind == "salt-and-pepper":
        draws = rng.random(values.shape)
        values = np.where(draws < level, np.where(draws < level / 2, white, 0), values)
    result = original.copy()
    store(values, np.ma.getdata(result))
    np.copyto(np.ma.getdata(result), np.ma.getdata(original), where=missing)
    return checked.rewrap(like(result, checked.array))


def check_noise(kind: str, **levels: float | None) -> float:
    """The one level that a kind of noise takes. Giving another is an error."""
    own = {"gaussian": p.SIGMA, "salt-and-pepper": p.AMOUNT, "poisson": p.PHOTONS}.get(
        p.NOISE.check(kind)
    )
    given = {name: level for name, level in levels.items() if level is not None}
    for name in given.keys() - {own and own.name}:
        raise ValueError(
            f"{named(name)} does not apply to {kind} noise. Leave it out, or change the kind."
        )
    return own.check(given.get(own.name, own.default)) if own else 0.0
