"""Steps that run on the host for every backend, around plans that the backend runs itself."""

from typing import assert_never

import numpy as np

from ..plans import Compound, Destriped, Guarded, Joint
from ..protocol import Execute
from . import guard, joint, stripes


def run_compound(execute: Execute, plan: Compound, source: np.ndarray, target: np.ndarray) -> None:
    """Run a plan between (channels, *spatial) arrays."""
    match plan:
        case Destriped():
            execute(plan.then, stripes.removed(plan.stripes, source), target)
        case Guarded():
            guard.run(execute, plan, source, target)
        case Joint():
            joint.run(execute, plan, source, target)
        case _:
            assert_never(plan)
