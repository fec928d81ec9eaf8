"""Installs the double in any Python process that `scripts/emulate-gpu` starts."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[2]))
try:
    import cuda_double

    cuda_double.install()
except Exception as error:  # Python would print this and carry on, without the double.
    sys.exit(f"The emulated GPU does not start: {error}. It needs g++ and the extra `cuda13`.")
finally:
    sys.path.pop(0)
