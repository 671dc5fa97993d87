"""Prints the least time in which a release gets the regulator's cost and feedback to 1%.

It uses nothing that commit a5a188c lacks, and whichever `dolfinx_bspde` comes first on the path.
"""

import json

import numpy as np

from benchmarks.harness import disc_basis, timed
from demos.regulator import Regulator
from dolfinx_bspde import control

PATHS = 2048  # for a standard error below half of the 1%
STEPS = 16, 24, 28, 32, 64, 128, 192, 224, 256, 320, 384, 512


def partitions(steps, T):
    even = np.linspace(0, 1, steps + 1)
    return {"even": T * even, "crowded": T * np.sin(np.pi / 2 * even) ** 2}


def fastest():
    basis = disc_basis(17, 0.1)
    regulator = Regulator(basis)
    for steps in STEPS:
        for kind, times in partitions(steps, regulator.T).items():
            seconds, optimum = timed(
                lambda times=times: control.optimize(
                    regulator.problem, basis, steps=times, paths=PATHS
                )
            )
            errors = abs(optimum.cost / regulator.cost - 1), regulator.feedback_error(optimum)
            if max(errors) <= 0.01:
                return seconds, f"{steps} {kind} steps, {errors[0]:.1%} and {errors[1]:.1%}"
    raise SystemExit("No partition reaches 1%.")


if __name__ == "__main__":
    print(json.dumps([control.__file__, *fastest()]))
