"""The rules that overrule the network, or tell faults from pictures, and how to switch them off."""

import pkgutil
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any
from unittest import mock

import numpy as np

from gpudiff.noise.bounds import BOUNDS

# Each rule's function, under `gpudiff`, and what stands in for it: a function, or its result.
_FUNCTIONS: dict[str, Any] = {
    "noise.rules.flatten_if_nearly_even": np.asarray,
    "noise.rules.is_mosaic": False,
    "noise.rules.is_a_smooth_curve": False,
    "noise.rules.is_a_drawing": False,
    "noise.rules.is_posterised": False,
    "noise.rules.against_rgb": (),
    "noise.rules.is_uneven": False,
    "noise.floor.share_believed": 1.0,
    "noise.extremes.fences": None,
    "noise.stacks.with_shared_likelihood": lambda frames, *_: list(frames),
    "noise.padding.has_a_solid_rim": True,
    "noise.padding.differs_from_jpeg_patches": True,
    "noise.padding.least_line": 16,
    "noise.specks.is_a_clipped_tail": False,
    "noise.specks.is_text": False,
    "noise.specks.are_stars": False,
    "noise.specks.accompanies_other_specks": False,
    "noise.faults.without_foreign_padding": lambda values, _: values,
    "noise.faults.padding_without_specks": lambda _, found: found.padding,
    "noise.faults.spikes_are_isolated": True,
    "noise.faults.changing_steps": lambda values: np.abs(np.diff(values)).ravel(),
    "methods.deblocking.flat_block_steps": 0.0,
}
RULES = (*BOUNDS, *_FUNCTIONS)


def switched_off(rule: str) -> AbstractContextManager[Any]:
    """Within this, the rule does nothing."""
    return _replaced(rule, _stand_in(rule))


def watched(rule: str, acted: set[str]) -> AbstractContextManager[Any]:
    """Within this, the rule adds its name to a set whenever it changes an answer."""
    real = BOUNDS[rule][0] if rule in BOUNDS else pkgutil.resolve_name(f"gpudiff.{rule}")

    def watching(*arguments: Any, **options: Any) -> Any:
        result: Any = real(*arguments, **options)
        if rule in BOUNDS:
            noise = arguments[0].noise
            same = result is None or bool(np.all(result >= noise.sigma * np.array(noise.curve)))
        else:
            same = np.array_equal(result, _stand_in(rule)(*arguments, **options))
        acted.update(() if same else [rule])
        return result

    return _replaced(rule, watching)


def _stand_in(rule: str) -> Callable[..., Any]:
    found = _FUNCTIONS.get(rule)
    return found if callable(found) else lambda *_, **__: found


def _replaced(rule: str, function: Callable[..., Any]) -> AbstractContextManager[Any]:
    if rule in BOUNDS:
        return mock.patch.dict(BOUNDS, {rule: (function, BOUNDS[rule][1])})
    return mock.patch(f"gpudiff.{rule}", function)
