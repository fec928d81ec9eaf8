"""Make the images in `examples/noisy` from two CC0 photographs that scikit-image ships."""

from pathlib import Path

import numpy as np
import tifffile
from PIL import Image
from skimage import data

import gpudiff

FOLDER = Path(__file__).with_name("noisy")


def main() -> None:
    """Write a colour photograph, a speckled one, and a 16-bit stack."""
    FOLDER.mkdir(exist_ok=True)
    cat = gpudiff.add_noise(data.chelsea()[30:286, 100:380], sigma=25, seed=0)
    Image.fromarray(cat).save(FOLDER / "cat.png")
    specks = gpudiff.add_noise(data.camera()[50:306, 130:386], "salt-and-pepper", seed=0)
    Image.fromarray(specks).save(FOLDER / "specks.png")

    z, y, x = np.indices((16, 64, 64))
    centres = np.random.default_rng(0).uniform(8, (24, 56, 56), (6, 3))
    beads = sum((2 * z - cz) ** 2 + (y - cy) ** 2 + (x - cx) ** 2 < 64 for cz, cy, cx in centres)
    stack = gpudiff.add_noise(np.asarray(800 + 900 * beads, np.uint16), sigma=200, seed=0)
    calibration = {"axes": "ZYX", "spacing": 1.0, "unit": "um"}
    tifffile.imwrite(
        FOLDER / "beads.tif", stack, imagej=True, resolution=(2, 2), metadata=calibration
    )


if __name__ == "__main__":
    main()
