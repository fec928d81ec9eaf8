"""Steps that run on the host for every backend, around plans that the backend runs itself."""

from typing import assert_never

import numpy as np

from ..plans import Compound, Destriped, Guarded, Joint, LocalNoise
from ..protocol import Backend, Execute
from . import guard, joint, local_noise, stripes


def run_compound(
    backend: Backend, execute: Execute, plan: Compound, source: np.ndarray, target: np.ndarray
) -> None:
    """Run a plan between (channels, *spatial) arrays."""
    match plan:
        case Destriped():
            execute(plan.then, stripes.removed(plan.stripes, source), target)
        case Guarded():
            guard.run(execute, plan, source, target)
        case Joint():
            joint.run(execute, plan, source, target)
        case LocalNoise():
            local_noise.run(backend, plan, source, target)
        case _:
            assert_never(plan)
