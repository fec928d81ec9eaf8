"""The commands. Each imports what it needs when it runs, so that `--help` is quick."""

import atexit
import gc
import logging
import os
import sys
import warnings
from typing import Any

import click

from .. import __version__
from ..settings.naming import as_flags
from .compare import compare
from .doctor import doctor
from .learn import learn
from .processing import batch, denoise, edges, noise
from .study import report, tune
from .terminal import print_message

# To search all objects for cycles at the exit would take as long as a small picture does.
atexit.register(gc.freeze)
# NumPy's idle threads would spin for 2^28 cycles, on the cores that the kernels need.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "16")


class _Notices(logging.Handler):
    """Passes on what the library is busy with, such as compiling."""

    def emit(self, record: logging.LogRecord) -> None:
        if "--quiet" not in sys.argv:
            print_message(record.getMessage())


class _Commands(click.Group):
    """Turns errors into one message and an exit status."""

    def invoke(self, ctx: click.Context) -> Any:
        for library in ("tifffile", "imagecodecs", "nibabel", "liffile", "nd2", "distributed"):
            logging.getLogger(library).setLevel(logging.CRITICAL)  # We name each fault ourselves.
        log = logging.getLogger("gpudiff")
        notices = _Notices()
        log.setLevel(logging.INFO)
        log.addHandler(notices)
        try:
            with warnings.catch_warnings(), as_flags():
                warnings.showwarning = lambda message, *_: print_message(f"Warning: {message}")
                return super().invoke(ctx)
        except KeyboardInterrupt:
            print_message("Interrupted. Run the same command again to finish.")
            sys.exit(130)
        except (click.exceptions.Exit, click.Abort, BrokenPipeError):
            raise
        except (ValueError, RuntimeError, OSError, MemoryError) as error:
            from ..formats.document import FileError

            print_message(f"Error: {error or 'out of memory'}")
            sys.exit(1 if isinstance(error, FileError | OSError | MemoryError) else 2)
        finally:
            log.removeHandler(notices)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


@click.group(
    cls=_Commands,
    commands=[batch, denoise, edges, noise, compare, learn, tune, report, doctor],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="gpudiff")
def main() -> None:
    """Remove noise from images and keep their edges.

    To start: gpudiff batch ./noisy ./out

    Exit status: 0 all done, 1 some file failed, 2 wrong usage.
    """
