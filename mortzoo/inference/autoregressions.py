"""An AR(1) series' rho and sd as two plain scales, one for its slow movements and one for its quick ones.

Apart from the two ends, the squared innovations are (1 − rho)² times the squared means of neighbours, plus
(1 + rho)² times their squared half differences. So sd / (1 − rho) and sd / (1 + rho) each scale one term of the
density, which whitening can follow. The log of their ratio is rho's usual unconstrained value.
"""

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import IntervalTransform, LogTransform

from mortzoo.inference.density import Density
from mortzoo.models.evaluation import evaluate_constants
from mortzoo.models.graph import notes


def split_autoregressions(density: Density) -> int:
    """Let rho's coordinate be the log of the slow scale, and the sd's that of the quick one. Volumes are kept."""
    values = density.values
    for rho, sd in notes(density.graph).autoregressions:
        if _plain_pair(density, rho, sd):
            values[rho] -= values[sd] - density.at_start(values[sd])
            log_rise = -pt.softplus(-values[rho])  # log(1 + rho), but for a constant
            values[sd] += log_rise - density.at_start(log_rise)
    return 0


def _plain_pair(density: Density, rho: str, sd: str) -> bool:
    """Whether both are free and of one size, with rho anywhere in (−1, 1) and the sd anywhere above zero."""
    graph = density.graph
    if not {rho, sd} <= density.places.keys():
        return False
    bounded, logged = (graph.rvs_to_transforms[graph[name]] for name in (rho, sd))
    if not (isinstance(bounded, IntervalTransform) and isinstance(logged, LogTransform)):
        return False
    bounds = zip(bounded.args_fn(*graph[rho].owner.inputs), (-1, 1), strict=True)
    return density.values[rho].type.shape == density.values[sd].type.shape and all(
        bound is not None and np.all(evaluate_constants(graph, pt.as_tensor(bound), None) == end)
        for bound, end in bounds
    )
