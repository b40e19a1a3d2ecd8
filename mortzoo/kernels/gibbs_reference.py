"""One sweep of `GibbsSweeps` in NumPy. The first steps are Appendix A of van Berkum et al. (2017)."""

from typing import Any

import numpy as np
from scipy.special import expit, logit, ndtr, ndtri

from mortzoo.kernels.gibbs_layout import CHAIN_MOVES, FACTORS, OTHER, PAPER, layout_of


def chain_terms(path: np.ndarray, sigma: Any, rho: Any, gaps: np.ndarray) -> np.ndarray:
    """The log density of each log factor given the one before, up to a constant."""
    links, centred = np.append(0, rho ** gaps[1:]), path + sigma**2 / 2
    variance = sigma**2 * (1 - links**2)
    return -((centred - links * np.append(0, centred[:-1])) ** 2 / variance + np.log(variance)) / 2


class Sweep:
    def __init__(self, *inputs: np.ndarray) -> None:
        start, kind, (self.first, self.second), self.scale, counts, self.exposure = inputs
        self.at = at = layout_of(*counts.shape[1:])
        self.state, self.accepted, self.tried = start.copy(), np.zeros(at.size), np.zeros(at.size)
        self.slots = np.arange(at.size)
        self.kind = {name: kind[place.start] for name, place in at.items()}
        #: Views of the state.
        self.value = {name: self.state[at[name]] for name in at.parameters}
        self.alpha, self.beta, self.kappa, self.drift, self.sigma, *_ = self.value.values()
        self.factors = FACTORS[: len(counts) - 1]
        self.deaths, self.group_deaths = counts.sum(axis=0), counts.sum(axis=2)
        self.age_deaths = self.deaths.sum(axis=1)
        self.trend = np.exp(np.outer(self.beta, self.kappa))

    def run(self, jump: np.ndarray, slack: np.ndarray, order: np.ndarray) -> None:
        self.jump, self.step, self.slack, self.order = jump, self.scale * jump, slack, order
        expected = np.einsum("gxk,xk->gx", self.exposure, self.trend)
        if self.kind["alpha"]:
            self.update_alpha((self.group_factors() * expected).sum(axis=0))
        for group, name in enumerate(self.factors, 1):
            self.update_factors(name, self.group_deaths[group], np.exp(self.alpha) * expected[group])
        self.weight = np.einsum("gx,gxk->xk", self.group_factors() * np.exp(self.alpha), self.exposure)
        for name, update in (
            ("beta", self.update_beta),
            ("kappa", self.update_kappa),
            ("drift", self.update_drift),
            ("sigma", self.update_sigma),
            ("rotation", self.rotate_pairs),
            ("shift", self.shift_kappa),
        ):
            if self.kind[name]:
                update(self.at[name])

    def accept(self, slots: Any, log_ratio: Any) -> np.ndarray:
        taken = log_ratio > -self.slack[slots]
        self.tried[slots] += 1
        self.accepted[slots] += taken
        return taken

    def within(self, slot: slice, value: Any) -> bool:
        return bool(self.first[slot] < value < self.second[slot])

    def group_factors(self) -> np.ndarray:
        return np.exp([np.zeros(self.alpha.size), *(self.value[name] for name in self.factors)])

    def alpha_gain(self, move: np.ndarray) -> np.ndarray:
        first, second = self.first[self.at["alpha"]], self.second[self.at["alpha"]]
        if self.kind["alpha"] == PAPER:
            return first * move - second * np.exp(self.alpha) * np.expm1(move)
        return -move * (self.alpha - first + move / 2) / second**2

    def update_alpha(self, total: np.ndarray) -> None:
        at = self.at["alpha"]
        if self.kind["alpha"] == PAPER:
            self.alpha[:] = self.jump[at] - np.log(self.second[at] + total)
            return
        move = self.step[at]
        gain = self.age_deaths * move - total * np.exp(self.alpha) * np.expm1(move) + self.alpha_gain(move)
        self.alpha += move * self.accept(at, gain)

    def row_gains(self, trial: np.ndarray, lift: Any) -> tuple[np.ndarray, np.ndarray]:
        """What each age gains in likelihood and in beta's prior, and the trend that goes with it."""
        proposed = np.exp(np.outer(trial, self.kappa))
        gain = (trial - self.beta) * (self.deaths @ self.kappa + self.first[self.at["beta"]])
        now, then = (np.einsum("xk,xk->x", self.weight, trend) for trend in (self.trend, proposed))
        return gain + lift * self.age_deaths + now - np.exp(lift) * then, proposed

    def update_beta(self, at: slice) -> None:
        draw, sign, mirror = self.jump[at], -1 if self.beta[0] < 0 else 1, self.beta.copy()
        mirror[0] += sign
        trial = sign * (2 * (mirror @ draw) / (mirror @ mirror) * mirror - draw)
        trial /= np.linalg.norm(trial)
        gains, proposed = self.row_gains(trial, 0)
        if self.accept(at.start, gains.sum() if trial.sum() > 0 else -np.inf):
            self.beta[:], self.trend = trial, proposed

    def walk_gains(self, move: Any) -> np.ndarray:
        """The change in each step's log density when it grows by `move`."""
        return -move * (np.diff(self.kappa) - self.drift + move / 2) / self.sigma**2

    def update_kappa(self, at: slice) -> None:
        move = np.append(0, self.step[at][1:])
        proposed = np.exp(np.outer(self.beta, self.kappa + move))
        gain = self.beta @ self.deaths * move - np.einsum("xk,xk->k", self.weight, proposed - self.trend)
        for start in (1, 2):
            years = np.arange(start, move.size, 2)
            prior = np.append(0, self.walk_gains(move[1:])) + np.append(self.walk_gains(-move[:-1]), 0)
            years = years[self.accept(at.start + years, (gain + prior)[years])]
            self.kappa[years] += move[years]
            self.trend[:, years] = proposed[:, years]

    def update_drift(self, at: slice) -> None:
        prior, own = self.second[at] ** -2, self.sigma**-2
        precision = prior + (self.kappa.size - 1) * own
        mean = (prior * self.first[at] + own * (self.kappa[-1] - self.kappa[0])) / precision
        self.drift[:] = mean + self.jump[at] / np.sqrt(precision)

    def update_sigma(self, at: slice) -> None:
        half = np.square(np.diff(self.kappa) - self.drift).sum() / 2
        draw = np.sqrt(half) * np.exp(-self.jump[at] / 2)
        if self.within(at, draw):
            self.sigma[:] = draw
            return
        move = self.step[self.at["sigma_walk"]]
        trial = self.sigma * np.exp(move)
        gain = half * (self.sigma**-2 - trial**-2) - (self.kappa.size - 1) * move + move
        if self.accept(self.at["sigma_walk"], gain if self.within(at, trial) else -np.inf):
            self.sigma[:] = trial

    def update_factors(self, name: str, deaths: np.ndarray, expected: np.ndarray) -> None:
        at = self.at[name]
        if self.kind[name] == PAPER:
            self.value[name][:] = np.maximum(self.jump[at] - np.log(self.second[at] + expected), -700)
        chain = _Chain(self, name, deaths, expected)
        if self.kind[name] == OTHER:
            chain.update_path()
        if self.kind[f"{name}_sigma"]:
            chain.update_sigma()
        if self.kind[f"{name}_rho"]:
            chain.update_rho()
        for move in CHAIN_MOVES:
            if self.kind[f"{name}_{move}"]:
                chain.move(move, self.at[f"{name}_{move}"])

    def rotate_pairs(self, at: slice) -> None:
        moment = self.deaths @ self.kappa
        centre = moment / (self.age_deaths + 1) * bool(self.kind["alpha"])
        information = self.deaths @ self.kappa**2 - centre * moment + self.second[self.at["beta"].start]
        i, j = pairs = self.order[: self.order.size // 2 * 2].reshape(-1, 2).T
        precision = (information[i] + information[j]) * (self.beta[i] ** 2 + self.beta[j] ** 2) / 2
        angle = 2 * np.arctan(self.step[at] / np.sqrt(precision + 1) / 2)
        turned, trial = (self.beta[i] + 1j * self.beta[j]) * np.exp(1j * angle), self.beta.copy()
        trial[pairs] = turned.real, turned.imag
        lift = (self.beta - trial) * centre
        gains, proposed = self.row_gains(trial, lift)
        gains += self.alpha_gain(lift) if self.kind["alpha"] else 0
        ages = pairs[:, self.accept(at, gains[i] + gains[j])].ravel()
        if self.beta.sum() + (trial - self.beta)[ages].sum() > 0:
            self.alpha[ages] += lift[ages]
            self.beta[ages], self.trend[ages] = trial[ages], proposed[ages]

    def shift_kappa(self, at: slice) -> None:
        move = self.step[at]
        lift = -self.beta * move
        mean = (self.group_factors() * self.exposure[..., 0]).sum(axis=0) * np.exp(self.alpha)
        gains = self.deaths[:, 0] * lift - mean * np.expm1(lift) + self.alpha_gain(lift)
        if self.accept(at, gains.sum() + self.walk_gains(move)[0]):
            self.alpha += lift
            self.kappa[1:] += move
            self.trend = np.exp(np.outer(self.beta, self.kappa))


class _Chain:
    """The steps for one group's log-normal factors."""

    def __init__(self, sweep: Sweep, name: str, deaths: np.ndarray, expected: np.ndarray) -> None:
        self.sweep, self.deaths, self.expected = sweep, deaths, expected
        names = name, f"{name}_sigma", f"{name}_rho"
        self.at, self.sigma_at, self.rho_at = (sweep.at[name] for name in names)
        self.path, self.sigma, self.rho = (sweep.value[name] for name in names)
        self.gaps = sweep.first[self.at]

    def likelihood_gains(self, trial: np.ndarray) -> np.ndarray:
        return self.deaths * (trial - self.path) - self.expected * (np.exp(trial) - np.exp(self.path))

    def prior_gains(self, path: np.ndarray, sigma: np.ndarray, rho: np.ndarray) -> np.ndarray:
        now = chain_terms(self.path, self.sigma, self.rho, self.gaps)
        return chain_terms(path, sigma, rho, self.gaps) - now

    def rho_gain(self, trial: np.ndarray) -> float:
        mean, sd = self.sweep.first[self.rho_at], self.sweep.second[self.rho_at]
        both = np.append(self.rho, trial)
        return np.diff(-(((logit(both) - mean) / sd) ** 2) / 2 - np.log(both * (1 - both)))[0]

    def log_normal_move(self, at: slice) -> np.ndarray:
        """The log of a multiplier of mean one. Its Hastings correction is twice that."""
        return self.sweep.step[at] - self.sweep.scale[at] ** 2 / 2

    def update_path(self) -> None:
        move = self.log_normal_move(self.at)
        for start in (0, 1):
            ages, trial = np.arange(start, move.size, 2), self.path.copy()
            trial[ages] += move[ages]
            prior = self.prior_gains(trial, self.sigma, self.rho)
            gain = self.likelihood_gains(trial) + prior + np.append(prior[1:], 0) - move
            ages = ages[self.sweep.accept(self.at.start + ages, (gain + 2 * move)[ages])]
            self.path[ages] = trial[ages]

    def update_sigma(self) -> None:
        move = self.log_normal_move(self.sigma_at)
        trial = self.sigma * np.exp(move / 2)
        gain = self.prior_gains(self.path, trial, self.rho).sum() - move / 2 + 2 * move
        if self.sweep.accept(self.sigma_at, gain if self.sweep.within(self.sigma_at, trial) else -np.inf):
            self.sigma[:] = trial

    def update_rho(self) -> None:
        scale = self.sweep.scale[self.rho_at]

        def mass(about: np.ndarray) -> np.ndarray:
            return ndtr((1 - about) / scale) - ndtr(-about / scale)

        level = ndtr(-self.rho / scale) + mass(self.rho) * ndtr(self.sweep.jump[self.rho_at])
        trial = self.rho + scale * ndtri(level)
        gain = self.prior_gains(self.path, self.sigma, trial).sum() + self.rho_gain(trial)
        if self.sweep.accept(self.rho_at, gain + np.log(mass(self.rho) / mass(trial))):
            self.rho[:] = trial

    def move(self, name: str, at: slice) -> None:
        path, sigma, rho = self.path, self.sigma, self.rho
        move, jacobian = self.sweep.step[at], np.zeros(1)
        if name == "level":
            path = path + move
        if name == "roughness":
            path, jacobian = path.mean() + np.exp(move) * (path - path.mean()), (path.size - 1) * move
        if name in ("ridge", "spread"):
            sigma, jacobian = sigma * np.exp(move), move
        if name == "spread":
            path, jacobian = np.exp(move) * (path + self.sigma**2 / 2) - sigma**2 / 2, (path.size + 1) * move
        if name in ("roughness", "ridge"):
            rho = expit(logit(rho) + (2 if name == "ridge" else -2) * move)
            jacobian = jacobian + np.log(rho * (1 - rho) / (self.rho * (1 - self.rho))) + self.rho_gain(rho)
        gain = (self.likelihood_gains(path) + self.prior_gains(path, sigma, rho)).sum() + jacobian
        allowed = sigma is self.sigma or self.sweep.within(self.sigma_at, sigma)
        if self.sweep.accept(at, gain if allowed else -np.inf):
            self.path[:], self.sigma[:], self.rho[:] = path, sigma, rho
