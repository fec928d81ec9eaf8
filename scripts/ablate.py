"""Switch off each rule in turn, and print what that changes on the scorecard.

    python scripts/ablate.py DATA [--rules RULE ...] [--every N] [--cases COMMAND ...]

A rule that changes nothing here, in the cases or in tests/noise/test_rules.py should be deleted.
"""

import argparse
import os
import subprocess
from collections import defaultdict
from contextlib import ExitStack
from difflib import ndiff
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from measuring import scorecard
from measuring.faults import FAULTS
from measuring.rules import RULES, switched_off, watched

_AT_START = "from measuring.rules import switched_off; (off := switched_off({!r})).__enter__()"


def worth_on_the_scorecard(paths: list[Path], rules: list[str]) -> dict[str, list[float]]:
    """For each rule, the dB that it gains in each trial in which it acts."""
    found = defaultdict(list)
    for path, fault in product(paths, FAULTS):
        acted: set[str] = set()
        with ExitStack() as stack:
            for rule in rules:
                stack.enter_context(watched(rule, acted))
            (with_all,) = scorecard.gains([path], fault)
        for rule in acted:
            with switched_off(rule):
                found[rule].append(with_all - scorecard.gains([path], fault)[0])
    return found


def printed_by(command: str, rule: str | None) -> list[str]:
    """A shell command's lines, with a rule switched off in every Python process that it starts."""
    with TemporaryDirectory() as folder:
        Path(folder, "sitecustomize.py").write_text(_AT_START.format(rule) if rule else "")
        paths = os.pathsep.join([folder, str(Path(__file__).resolve().parent)])
        environment = os.environ | {"PYTHONPATH": paths}
        done = subprocess.run(
            command, shell=True, env=environment, capture_output=True, text=True, check=False
        )
    return done.stdout.splitlines()


def main() -> None:
    """Read the arguments and measure."""
    parser = argparse.ArgumentParser(description="Measure what each rule is worth.")
    parser.add_argument("data", type=Path, help="the folder that holds `validation`")
    parser.add_argument("--rules", nargs="+", choices=RULES, default=RULES, metavar="RULE")
    parser.add_argument("--every", type=int, default=1, help="take one picture in so many")
    parser.add_argument("--cases", nargs="+", default=[], help="commands whose output to compare")
    arguments = parser.parse_args()
    paths = scorecard.pictures(arguments.data)[:: arguments.every]
    worth = worth_on_the_scorecard(paths, arguments.rules)
    print(f"Of {len(paths) * len(FAULTS)} trials, with gains in dB:")
    print(f"{'rule':42}{'acts in':>8}{'mean':>8}{'least':>8}{'most':>8}")
    for rule in arguments.rules:
        gains = np.array(worth[rule] or [0])
        print(f"{rule:42}{len(worth[rule]):8}{gains.mean():8.3f}{min(gains):8.2f}{max(gains):8.2f}")
    for command in arguments.cases:
        with_all = printed_by(command, None)
        for rule in arguments.rules:
            changed = [
                line for line in ndiff(with_all, printed_by(command, rule)) if line[0] in "+-"
            ]
            print(f"\n{command}, without {rule}:", *changed or ["no change"], sep="\n", flush=True)


if __name__ == "__main__":
    main()
