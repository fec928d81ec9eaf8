"""`denoise`: measure the noise, then remove it with trained diffusion."""

from collections.abc import Sequence
from os import PathLike
from typing import Any

from ..arrays.checking import inspect, is_complex
from ..arrays.tensors import outside_graphs
from ..backends import Array
from ..methods.choosing import array_settings
from ..models.model import Model
from ..pipeline.filtering import filter_array
from ..settings import parameters as p


@outside_graphs
def denoise(
    image: Array,
    *,
    sigma: float | Array | None = p.SIGMA.default,
    strength: float | Array = p.STRENGTH.default,
    color: str = p.CHANNELS.default,
    fast: bool = p.FAST.default,
    assume_noisy: bool = p.ASSUME_NOISY.default,
    stripes: str | None = p.STRIPES.default,
    grain: float = p.GRAIN.default,
    model: Model | str | PathLike[str] | None = None,
    channel_axis: int | str | None = "auto",
    batch_axis: int | None = None,
    axes: str | None = None,
    spacing: Sequence[float] | None = p.SPACING.default,
    backend: str = p.BACKEND.default,
    return_info: bool = False,
) -> Array:
    """Remove noise, with nothing to set.

    A learnt estimate finds the noise's spectrum, and its strength at each brightness and place.
    Specks and hot pixels are filled from their neighbours. Diffusion with trained filters does the
    rest, in three dimensions for a volume. A decoded JPEG also loses its blocks and ringing. A
    pattern that would be removed with the noise is set aside first. An image with no noise worth
    removing is copied.

    Unless stripes are removed, no value leaves the input's range. Constant
    padding stays as it is. Results may improve between releases; those of `diffuse` with a given
    kappa do not change.

    Parameters
    ----------
    image
        A 2-D image or 3-D volume, with or without channels: NumPy, CuPy, torch or Dask. NaN and
        masked pixels stay missing. Of complex numbers, each part is denoised alone.
    sigma
        The standard deviation of white noise, in the image's units, in place of the measurement.
        An array has a value for each image of a batch, and so may `strength`.
    strength
        Below 1, the share of the noise to remove, which leaves even grain; 0 removes none. Above 1,
        a factor on the noise, which smooths more.
    color
        "rgb" takes three channels for one colour picture, and "independent" denoises each alone,
        as unrelated stains need. "auto" tells from the image. A volume's channels are alone, unless
        it is "joint": that cleans many related channels together, such as spectral bands.
    fast
        Use a smaller model, and fewer frames of a series: faster, and a little less clean. Volumes
        have only one model.
    assume_noisy
        Remove the best estimate of the noise even from an image that looks clean.
    stripes
        "rows", "columns" or "both": first remove what each such line adds, or is multiplied by.
    grain
        The share of the removed luma to put back, from 0 to 1. Colour noise stays away. For a
        photograph, 0.4 looks natural.
    model
        A model from `learn`, or its file. An image that it is not for, by its channels or by its
        noise, gets the default and a warning.
    channel_axis
        "auto" takes a last axis of at most 4 entries as channels. None means no channels.
    batch_axis
        An axis of separate images, such as time points. Each is measured and denoised alone.
    axes
        A letter for each axis, as in "TZCYX", in place of those two. Z, Y and X are space, C is
        channels, and N, which may be repeated, separate images. T is time: each frame is cleaned
        with the help of the others, so their remaining errors are no longer independent.
    spacing
        The distance between voxels on each axis of a volume.
    backend
        "cuda", "native", "numpy", or "auto" for the first of those that works.
    return_info
        Also return what was found and done.

    Returns
    -------
    A new array of the same shape, dtype and library, on the same device. With `return_info`, that
    and a dict such as a batch records for a file, with `sigma`, `copied`, `model`, `confidence` and
    `findings`. For a batch of images, or for complex numbers, it is a list of such dicts. A file's
    `suggested` takes extra work, and is left out. So are `change` and `backend` for a lazy result.

    References
    ----------
    Y. Chen and T. Pock, "Trainable nonlinear reaction diffusion", IEEE TPAMI 39(6), 2017.

    Examples
    --------
    >>> import numpy as np
    >>> noisy = np.random.default_rng(0).normal(100, 10, (64, 64))
    >>> bool(denoise(noisy).std() < 2)
    True
    """
    given = {"sigma": sigma, "strength": strength, "spacing": spacing, "fast": fast, "color": color}
    chosen = array_settings(
        "auto", assume_noisy=assume_noisy, stripes=stripes, grain=grain, model=model, **given
    )

    parts = (image.real, image.imag) if is_complex(image) else (image,)
    images = [inspect(part, channel_axis, batch_axis, axes) for part in parts]
    records: Any = [] if return_info else None
    result, *imaginary = [filter_array(chosen, each, backend, records) for each in images]
    result = result + 1j * imaginary[0] if imaginary else result
    if not return_info:
        return result
    return result, records if images[0].batch_axes or len(records) > 1 else records[0]
