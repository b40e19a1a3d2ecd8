"""Forward-backward over the latent counts of an autoregressive gamma process.

Link x has `width[x]` states, and the first and last links have one. A path of states n has the weight

    Π_x exp(node[x, n_x]) · Π_x Γ(start[x] + n_x + n_{x+1}) / Γ(start[x]),

leaving out the node of the first link. The chain read backwards has the same form, so one sweep serves
in both directions. Tables on (link, state) are padded to the greatest width.
"""

from typing import Any, ClassVar

import numpy as np
from scipy import special

from mortzoo.kernels.kernel import Kernel

_CHAIN = {"node": ("float64", 2), "start": ("float64", 1), "width": ("int64", 1)}


def _log_weights(
    node: np.ndarray, start: np.ndarray, width: np.ndarray, message: np.ndarray, x: int
) -> np.ndarray:
    """Of going on from each state of link x through each state of the next."""
    rising = special.gammaln(start[x] + np.arange(width[x] + width[x + 1])) - special.gammaln(start[x])
    pairs = np.lib.stride_tricks.sliding_window_view(rising, int(width[x + 1]))[: width[x]]
    return pairs + (node[x + 1] + message[x + 1])[: width[x + 1]]


class CountMessages(Kernel):
    """The log weight of all that follows each state, less that of its link's first; and of all paths."""

    sources = ("vector_math.h", "count_chain.h")
    function = "count_messages"
    inputs: ClassVar = _CHAIN
    outputs: ClassVar = {
        "message": ("float64", ("node.shape[0]", "node.shape[1]")),
        "log_total": ("float64", ()),
    }

    def reference(self, *inputs: Any) -> list[Any]:
        node, start, width = inputs
        message, log_total = np.zeros(node.shape), 0.0
        for x in reversed(range(len(start))):
            own = special.logsumexp(_log_weights(node, start, width, message, x), axis=1)
            message[x, : width[x]] = own - own[0]
            log_total += own[0]
        return [message, log_total]


class CountCovariance(Kernel):
    """The covariance of the states of links up to `reach` apart, given each link's marginal `probability`."""

    sources = CountMessages.sources
    function = "count_covariance"
    inputs: ClassVar = _CHAIN | {
        "message": ("float64", 2),
        "probability": ("float64", 2),
        "reach": ("int64", 0),
    }
    outputs: ClassVar = {"covariance": ("float64", ("node.shape[0]", "node.shape[0]"))}

    def reference(self, *inputs: Any) -> list[Any]:
        node, start, width, message, probability, reach = inputs
        covariance, expected = np.zeros((len(node), len(node))), np.zeros((1, len(node)))
        for x in reversed(range(len(start))):
            expected = special.softmax(_log_weights(node, start, width, message, x), axis=1) @ expected
            p, states = probability[x, : width[x]], np.arange(width[x])
            expected[:, x] = states - p @ states
            covariance[x, x:] = covariance[x:, x] = (p * expected[:, x]) @ expected[:, x:]
        return [np.triu(np.tril(covariance, int(reach)), -int(reach))]


class CountDraws(Kernel):
    """Independent paths on (link, draw), by inverting one `uniform` for each link after the first."""

    sources = CountMessages.sources
    function = "count_draws"
    inputs: ClassVar = _CHAIN | {"message": ("float64", 2), "uniform": ("float64", 2)}
    outputs: ClassVar = {"state": ("int64", ("node.shape[0]", "uniform.shape[1]"))}

    def reference(self, *inputs: Any) -> list[Any]:
        node, start, width, message, uniform = inputs
        state = np.zeros((len(node), uniform.shape[1]), dtype="int64")
        for x in range(len(start)):
            cumulative = special.softmax(_log_weights(node, start, width, message, x), axis=1).cumsum(axis=1)
            for i in np.unique(state[x]):
                here = state[x] == i
                state[x + 1, here] = np.searchsorted(cumulative[i, :-1], uniform[x, here], side="right")
        return [state]
