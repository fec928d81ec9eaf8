"""Using pydicom without letting it quote a patient's data."""

import logging
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from ...settings.context import holding
from ..document import FileError, optional_library

# The plug-ins that code JPEG and JPEG 2000 are not safe from two threads.
CODECS = threading.Lock()
_silenced = ContextVar("silenced", default=False)


def _may_speak(_: logging.LogRecord) -> bool:
    return not _silenced.get()


@contextmanager
def pydicom(doing: str) -> Iterator[Any]:
    """The library. Its warnings, logs and errors quote tags, so none of them gets out."""
    library = optional_library("pydicom", "DICOM", "dicom")
    warnings.filterwarnings("ignore", module=r"pydicom|gpudiff\.formats\.dicom")
    for name in ("pydicom", "pydicom.pixels.decoders.base", "pydicom.pixels.encoders.base"):
        logging.getLogger(name).addFilter(_may_speak)
    try:
        with holding(_silenced, True):
            yield library
    except (FileError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno:
            raise
        raise FileError(
            f"It is a truncated, damaged or unusual DICOM: {doing} failed with "
            f"{type(error).__name__}. Export it again from its source, uncompressed."
        ) from None
