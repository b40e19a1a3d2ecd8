"""Metropolis-within-Gibbs sweeps for Poisson Lee-Carter with age factors, as one Op."""

from typing import ClassVar

import numpy as np

from mortzoo.kernels.gibbs_reference import Sweep
from mortzoo.kernels.kernel import Kernel


class GibbsSweeps(Kernel):
    """The state after one sweep for each row of `jump`, and how often each slot's proposal was made and taken.

    The slots are those of `gibbs_layout`. `deaths` and `exposure` are on (group, age, value of kappa).
    `prior` holds two constants a slot:

    - a gamma's shape and rate, a normal's or logit-normal's mean and sd, or a uniform's bounds;
    - for beta, the concentration times the mean direction, and the concentration;
    - for a log-normal theta, the distance from the age before.

    All randomness is drawn beforehand, so C and NumPy walk the same path. `jump` is the log of a standard gamma
    draw for a conjugate gamma update, a von Mises-Fisher draw about the first axis for beta, and otherwise
    standard normal. `slack` is standard exponential, and each row of `order` is a permutation of the ages.
    """

    sources = ("vector_math.h", "gibbs.h")
    function = "gibbs"
    inputs: ClassVar = {
        "start": ("float64", 1),
        "kind": ("int64", 1),
        "prior": ("float64", 2),
        "scale": ("float64", 1),
        "deaths": ("float64", 3),
        "exposure": ("float64", 3),
        "jump": ("float64", 2),
        "slack": ("float64", 2),
        "order": ("int64", 2),
    }
    outputs: ClassVar = {
        "state": ("float64", ("start.size",)),
        "accepted": ("float64", ("scale.size",)),
        "tried": ("float64", ("scale.size",)),
    }

    def reference(self, *inputs: np.ndarray) -> list[np.ndarray]:
        sweep = Sweep(*inputs[:6])
        for noise in zip(*inputs[6:], strict=True):
            sweep.run(*noise)
        return [sweep.state, sweep.accepted, sweep.tried]
