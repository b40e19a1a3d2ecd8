"""Where each parameter and each move of a Gibbs sweep has its place."""

from functools import cache

#: How a block is updated: not at all, by the paper's first kind of step for it, or by the other kind. The other
#: kind is a random walk for an alpha with a normal prior, and the log-normal proposal for a log-normal theta.
OFF, PAPER, OTHER = 0, 1, 2
#: The factors of groups 1 and 2. Group 0 has none.
FACTORS = ("theta", "theta_rest")
#: The moves of a whole log-normal chain, and the variables that each changes, by what follows the factor's name.
CHAIN_MOVES = {
    "level": ("",),
    "roughness": ("", "_rho"),
    "ridge": ("_sigma", "_rho"),
    "spread": ("", "_sigma"),
}


class Layout(dict[str, slice]):
    """Slots by block. The first `state_size` hold the parameters, factors as logs; the others are moves alone."""

    def __init__(self, ages: int, years: int) -> None:
        state = {"alpha": ages, "beta": ages, "kappa": years, "drift": 1, "sigma": 1}
        for name in FACTORS:
            state |= {name: ages, f"{name}_sigma": 1, f"{name}_rho": 1}
        moves = {"rotation": ages // 2, "shift": 1, "sigma_walk": 1}
        moves |= {f"{name}_{move}": 1 for name in FACTORS for move in CHAIN_MOVES}
        self.parameters, self.state_size, self.size = list(state), sum(state.values()), 0
        for name, size in (state | moves).items():
            self[name] = slice(self.size, self.size + size)
            self.size += size


layout_of = cache(Layout)
