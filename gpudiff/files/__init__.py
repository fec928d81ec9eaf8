"""The paths under which release 1.2.0 listed four codecs. They live in `formats`."""

import sys

from ..formats import dicom, jpeg, jxl, tiff

for _name, _codec in {"dicom": dicom, "jpeg": jpeg, "jxl": jxl, "tiff": tiff}.items():
    sys.modules[f"{__name__}.{_name}"] = _codec
