"""The additive cause-of-death model of Hirz, Schmock and Shevchenko (2017), which matches extended CreditRisk+."""

from dataclasses import dataclass
from functools import cache
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable

from mortzoo._errors import InputError, require_choice, require_count
from mortzoo.data.grid import refuse_cells, to_grid
from mortzoo.data.simulate import typical_log_rate
from mortzoo.distributions.prior import FromData, Prior
from mortzoo.models.causes import projection as cause_projection
from mortzoo.models.causes.layout import CauseLayout, lay_out, refuse_totals, regressions
from mortzoo.models.causes.likelihood import CauseTerms, observe_causes
from mortzoo.models.causes.trends import TRENDS, Trend
from mortzoo.models.core.evaluation import evaluate_constants
from mortzoo.models.core.model import Model
from mortzoo.models.core.notes import new_graph, notes
from mortzoo.models.core.priors import Priors, create_variable, is_fixed, require_positive


def _typical_alpha(data: xr.Dataset) -> np.ndarray:
    level = np.log(2) + typical_log_rate(data.age)
    return level[:, None] if "sex" in data.dims else level


def _roughness(median: float) -> Prior:
    return Prior("LogNormal", mu=round(float(np.log(median)), 1), sigma=1)


def _smoothed(prior: Any, order: int) -> Any:
    """A normal or lognormal prior with a penalty on differences, whose strength is estimated."""
    if not (isinstance(prior, Prior) and prior.name in ("Normal", "LogNormal") and "sigma" in prior.params):
        return prior
    mu, sigma = prior.params.get("mu", 0), prior.params["sigma"]
    if not isinstance(sigma, Real):
        return prior
    # Ages that move as one would each pull it towards mu, so their mean is given the prior's own sd.
    wide = FromData(f"{sigma} × √ages", lambda data: sigma * data.age.size**0.5)
    return Prior(
        f"Smooth{prior.name}", mu=mu, sigma=wide, roughness=_roughness(float(sigma) / 20), order=order
    )


@dataclass(frozen=True, kw_only=True)
class CauseOfDeath(Model):
    """Deaths by cause are Poisson(E m w Λ): rates m and weights w follow trends, and Λ are gamma risk factors.

    m = F(alpha + beta T(t) + gamma(t − x)) with F the Laplace distribution function, and w is the softmax
    of u + v T(t) over the causes. Each Λ has mean one and is shared by all ages and sexes in its year.
    """

    #: The data may lack the sex and the cause. The rates are of all causes together.
    dims: ClassVar = ("age", "sex", "cause", "year")

    #: Or "binomial", for data without causes and without a factor.
    likelihood: str = "poisson"
    #: The cause, or causes, without a risk factor.
    idiosyncratic: str | tuple[str, ...] | None = None
    #: "by_cause", "common" or "none". Data without causes have a factor only under "common".
    factors: str = "by_cause"
    #: Whether the factors are integrated out of the likelihood, or are variables of the graph.
    integrated: bool = True
    #: A `Trend`, or "arctan", "free_arctan" or "linear".
    trend: Trend | str = "arctan"
    weight_trend: Trend | str = "arctan"
    #: Where the trends are zero. By default the first year.
    base_year: int | None = None
    cohort: bool = False
    #: The order, from 1 to 3, of the differences across ages that the default priors penalise.
    smoothing: int | None = None
    #: A factor's sd grows by this share for each year of a forecast. "estimate" takes it from past forecasts.
    variance_growth: float | str = 0.0

    def __post_init__(self) -> None:
        if isinstance(self.idiosyncratic, list):
            object.__setattr__(self, "idiosyncratic", tuple(self.idiosyncratic))
        self._check_options()
        object.__setattr__(self, "priors", Priors(self.default_priors(), self.priors))

    def default_priors(self) -> dict[str, Any]:
        by_age = {
            "alpha": Prior("Normal", mu=FromData("log(2 × typical rate)", _typical_alpha), sigma=2),
            "beta": Prior("Normal", mu=-0.01, sigma=0.05),
            **_family(self.trend).default_priors(),
            "u": Prior("Normal", mu=0, sigma=3),
            "v": Prior("Normal", mu=0, sigma=0.1),
        }
        priors = {name: _smoothed(p, self.smoothing) if self.smoothing else p for name, p in by_age.items()}
        priors |= {f"weight_{name}": p for name, p in _family(self.weight_trend).default_priors().items()}
        if self.cohort:
            order = self.smoothing or 1
            priors["gamma"] = Prior("SmoothNormal", mu=0, sigma=0.3, roughness=_roughness(0.01), order=order)
        if self.factors != "none":
            priors["risk_sd"] = Prior("LogNormal", mu=-3, sigma=1)  # 5%, and 0.7% to 35% at 95%
        return priors

    def build(self, data: xr.Dataset) -> pm.Model:
        grid = self._grid(data)
        self._report(grid)
        layout = self._layout(grid)
        with self._new_graph(grid) as graph:
            terms = self._terms(grid.year.values, with_cohorts=self.cohort)
            rate = pt.exp(terms.log_rate()).reshape((*layout.shape, grid.year.size))
            pm.Deterministic("rate", rate, dims=(*layout.dims, "year"))
            observe_causes(layout, terms, *self._risk(layout), binomial=self.likelihood == "binomial")
        return graph

    def project(  # type: ignore[override]
        self, posterior: xr.Dataset, data: xr.Dataset, horizon: int, rng: np.random.Generator
    ) -> xr.Dataset:
        """The expected `rate` and `weight`, and each factor's `risk_variance` and drawn `risk_factor`."""
        years = int(data.year[-1]) + 1 + np.arange(horizon)
        future = cause_projection.rates_and_weights(self, posterior, data, years, rng)
        growth = posterior["variance_growth"] if self.variance_growth == "estimate" else self.variance_growth
        return cause_projection.with_factors(future, posterior, self._layout(data), growth, rng)

    def _terms(self, years: np.ndarray, *, with_cohorts: bool) -> CauseTerms:
        """Declare the rates and weights in these years."""
        data = notes().data
        layout = self._layout(data)
        groups, causes = layout.deaths.shape[:2]
        alpha, beta = (self.prior(name, layout.dims).reshape((groups, 1)) for name in ("alpha", "beta"))
        rate_time = self._time(self.trend, years, "", layout.dims)
        predictor = alpha + beta * rate_time
        if with_cohorts:
            predictor += self._cohort_effect()[cause_projection.cohort_positions(data, years)]
        if causes == 1:
            zeros = pt.zeros((groups, 1))
            return CauseTerms(rate_time, predictor, zeros, zeros, pt.zeros((1, years.size)))
        u, v = (self._relative(name, layout).reshape((groups, causes)) for name in ("u", "v"))
        weight_time = self._time(self.weight_trend, years, "weight_", ("cause",))
        return CauseTerms(rate_time, predictor, u, v, pt.broadcast_to(weight_time, (causes, years.size)))

    def _time(self, trend: Trend | str, years: np.ndarray, prefix: str, dims: tuple[str, ...]) -> Any:
        """A trend on (anything, year) that is 0 in the base year and −1 in the year before."""

        @cache
        def parameter(name: str, positive: bool = False) -> TensorVariable:
            return self.prior(prefix + name, dims, positive=positive).reshape((-1, 1))

        data = notes().data
        time = np.append(self._base_year(data) + np.array([-1.0, 0.0]), years) - int(data.year[0])
        curve = pt.atleast_2d(pt.as_tensor(_family(trend).curve(time, parameter)))
        scaled = (curve[:, 2:] - curve[:, 1, None]) / (curve[:, 1, None] - curve[:, 0, None])
        with np.errstate(all="ignore"):
            known = evaluate_constants(pm.modelcontext(None), scaled, otherwise=np.zeros(years.size))
        if known.shape[-1] != years.size or not np.isfinite(known).all():
            raise InputError(
                f"{trend!r} must give a finite value for each time, from the year before the base year on, "
                "and must differ between those two years."
            )
        return scaled

    def _relative(self, name: str, layout: CauseLayout) -> TensorVariable:
        """A term of the weights, which is zero for the baseline cause."""
        free = create_variable(self._resolved_prior(name), f"{name}_raw", (*layout.dims, "other_cause"))
        parts = [free[..., : layout.baseline], np.zeros((*layout.shape, 1)), free[..., layout.baseline :]]
        return pm.Deterministic(name, pt.concatenate(parts, axis=-1), dims=(*layout.dims, "cause"))

    def _cohort_effect(self) -> TensorVariable:
        """Its level and linear trend belong to alpha and beta, and are taken out unless it is fixed."""
        prior = self._resolved_prior("gamma")
        gamma = create_variable(prior, "gamma_raw", "cohort")
        if not is_fixed(prior):
            line = np.linspace(-1, 1, len(pm.modelcontext(None).coords["cohort"]))
            gamma = gamma - gamma.mean() - line * (gamma * line).sum() / (line @ line)
        return pm.Deterministic("gamma", gamma, dims="cohort")

    def _risk(self, layout: CauseLayout) -> tuple[Any, Any]:
        """Each factor's standard deviation and, in the explicit form, its values."""
        if not layout.factors:
            return np.zeros(0), None
        prior = self._resolved_prior("risk_sd")
        sd = create_variable(prior, "risk_sd_raw", "factor")
        require_positive(prior, "risk_sd_raw")
        pm.Deterministic("risk_sd", pt.concatenate([sd, [0.0]])[layout.loads], dims="cause")
        if self.integrated:
            return sd, None
        size = 1 / pt.sqr(sd)[:, None]
        factor = pm.Gamma("risk_factor_raw", alpha=size, beta=size, dims=("factor", "year"))
        padded = pt.concatenate([factor, np.ones((1, layout.deaths.shape[-1]))])
        pm.Deterministic("risk_factor", padded[layout.loads], dims=("cause", "year"))
        return sd, factor

    def _new_graph(self, grid: xr.Dataset) -> pm.Model:
        layout = self._layout(grid)
        coords: dict[str, Any] = {
            "cause": layout.causes,
            "other_cause": np.delete(layout.causes, layout.baseline),
            "factor": layout.factors,
            "cohort": cause_projection.cohorts(grid) if self.cohort else [],
        }
        return new_graph(grid, {dim: labels for dim, labels in coords.items() if len(labels)})

    def _grid(self, data: xr.Dataset) -> xr.Dataset:
        present = {"age", "year", *(data.dims if isinstance(data, xr.Dataset) else ())}
        grid = to_grid(data, [dim for dim in self.dims if dim in present])
        refuse_totals(grid)
        if grid.year.size < 2:
            raise InputError("CauseOfDeath needs at least two years for its trends, and the data hold one.")
        if self.likelihood == "binomial":
            if "cause" in grid.dims:
                raise InputError(
                    "The binomial likelihood is for deaths from all causes. Add them up with mz.merge_causes(data)."
                )
            advice = "The binomial likelihood cannot take that: drop those ages or use the Poisson."
            refuse_cells(grid.deaths > grid.exposure, "More deaths than exposure", advice)
        return grid

    def _layout(self, grid: xr.Dataset) -> CauseLayout:
        named = self.idiosyncratic
        names = () if named is None else named if isinstance(named, tuple) else (named,)
        return lay_out(grid, self.factors, [str(name) for name in names])

    def _base_year(self, data: xr.Dataset) -> int:
        return int(data.year[0]) if self.base_year is None else self.base_year

    def _start(self, data: xr.Dataset) -> dict[str, np.ndarray]:
        time = data.year.values - self._base_year(data)
        values = regressions(self._layout(data), time, time)
        # An edited prior may not allow these values.
        edited = getattr(self.priors, "edited", {})
        unbounded = ("Normal", "SmoothNormal", "StudentT", "Cauchy", "Laplace", "Flat")
        own = {name for name, prior in edited.items() if getattr(prior, "name", None) not in unbounded}
        return {name: value for name, value in values.items() if name.removesuffix("_raw") not in own}

    def _deaths(self, future: xr.Dataset, posterior: xr.Dataset, rng: np.random.Generator) -> xr.DataArray:
        return cause_projection.draw_deaths(future, rng, binomial=self.likelihood == "binomial")

    def _check_options(self) -> None:
        require_choice("likelihood", self.likelihood, ("poisson", "binomial"))
        require_choice("choice of factors", self.factors, ("by_cause", "common", "none"))
        if self.likelihood == "binomial" and self.factors == "common":
            raise InputError("The binomial likelihood takes no risk factor. Use factors='none'.")
        for name in ("integrated", "cohort"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise InputError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        if self.smoothing is not None:
            require_count("smoothing", self.smoothing, most=3)
        if self.base_year is not None:
            require_count("base_year", self.base_year, least=0)
        growth = self.variance_growth
        if growth != "estimate" and not (isinstance(growth, Real) and 0 <= growth < np.inf):
            raise InputError(f"variance_growth must be 'estimate' or a number from 0 up, not {growth!r}.")
        if growth and (self.factors == "none" or self.likelihood == "binomial"):
            raise InputError("variance_growth widens the risk factors, and this model has none.")


def _family(trend: Trend | str) -> Trend:
    if isinstance(trend, Trend):
        return trend
    require_choice("trend", trend, TRENDS)
    return TRENDS[trend]
