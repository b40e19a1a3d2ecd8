"""An AR(1) series' rho and sd as two plain scales, one for its slow movements and one for its quick ones.

Apart from the two ends, the squared innovations are (1 − rho)² times the squared means of neighbours, plus
(1 + rho)² times their squared half differences. So sd / (1 − rho) and sd / (1 + rho) each scale one term of the
density, which whitening can follow. The log of their ratio is rho's usual unconstrained value.
"""

import pytensor.tensor as pt
from pymc.logprob.transforms import LogTransform

from mortzoo.inference.compiler.density import Density
from mortzoo.models.core import declared, support
from mortzoo.models.core.notes import notes


def split_autoregressions(density: Density) -> int:
    """Let rho's coordinate be the log of the slow scale, and the sd's that of the quick one. Volumes are kept."""
    values = density.values
    for rho, sd in declared(density.graph, "rho_beside").items():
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
    with graph:
        bounds = support(notes().priors.get(rho), rho)
    logged = isinstance(graph.rvs_to_transforms[graph[sd]], LogTransform)
    return logged and bounds == (-1, 1) and density.values[rho].type.shape == density.values[sd].type.shape
