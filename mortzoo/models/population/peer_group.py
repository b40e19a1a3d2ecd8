"""The base of a model of a country beside its peer group, which is the `reference` summed over its populations."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable

from mortzoo._errors import InputError, quietly, require_choice, warn
from mortzoo.data.grid import age_widths, to_grid, usable
from mortzoo.models.components.age_terms import leading_patterns
from mortzoo.models.core import Model
from mortzoo.models.population.grouped import GroupedModel

_FEWEST_YEARS = 4


@dataclass(frozen=True, kw_only=True)
class BesidePeers(GroupedModel):
    """A subclass gives `default_priors` and `log_rates`.

    Its `fitted_data` run from the group's first year to the country's last. They hold the country's `deaths` and
    `exposure`, and the group's as `peer_deaths` and `peer_exposure`. The attribute `peers_lead` is the number of
    years before the country's first.
    """

    _needs_groups: ClassVar[bool] = False

    def __post_init__(self) -> None:
        require_choice("axis of groups", self.over or "sex", ["sex"])
        super().__post_init__()

    def log_rates(self) -> tuple[TensorVariable, TensorVariable]:
        """Those of the country and of its peers."""
        raise NotImplementedError

    def log_rate(self) -> TensorVariable:
        return self.log_rates()[0]

    def prepare_data(self, data: xr.Dataset) -> xr.Dataset:
        if isinstance(data, xr.Dataset) and data.sizes.get("population", 1) > 1:
            raise InputError(
                f"{type(self).__name__} fits one population beside its peers. Select it, as in data.sel(population="
                f"{data.population.values.tolist()[0]!r}) or with --population, and give them all as the reference."
            )
        return super().prepare_data(data)

    def build(self, data: xr.Dataset, reference: Any = None) -> pm.Model:
        model, country = self._settled(data), self.prepare_data(data)
        model._warn_of_gaps(country)
        with model.new_graph(both := beside_peers(country, reference, self.leave_out)) as graph:
            own, peers = model.log_rates()
            whole = both.year.size == country.year.size
            own = own if whole else own[..., -country.year.size :]
            # Its years are the country's, while the graph's `year` may begin earlier.
            rate = pt.specify_shape(model.likelihoods[model.likelihood].rate(own), country.deaths.shape)
            pm.Deterministic("rate", rate, dims=model.dims if whole else None)
            model.observe(own, country)
            model.observe(peers, peers_in(both), "peer_deaths")
        return graph

    def project(
        self,
        posterior: xr.Dataset,
        data: xr.Dataset,
        horizon: int,
        rng: np.random.Generator,
        reference: Any = None,
    ) -> xr.DataArray:
        with quietly():  # said when it was fitted
            both = beside_peers(data, reference, self.leave_out)
        return Model.project(self._settled(data), posterior, both, horizon, rng)


def peers_in(both: xr.Dataset) -> xr.Dataset:
    return xr.Dataset({name: both[f"peer_{name}"] for name in ("deaths", "exposure")})


def age_patterns(both: xr.Dataset) -> dict[str, np.ndarray]:
    """For each sex, the age patterns in which the peers move, and in which the country moves against them.

    Both are needed as starts, or the country's term takes up what the peers' lacks, and may end turned over.
    """
    expected = both.exposure * (both.peer_deaths + 0.5) / both.peer_exposure.where(both.peer_exposure > 0)
    found, even = {}, both.age.size**-0.5
    for name, data, lean in (
        ("beta", peers_in(both), 0.01),
        ("own_beta", both[["deaths"]].assign(exposure=expected), 0.3),
    ):
        each = [data.sel(sex=sex) for sex in both.sex.values] if "sex" in both.dims else [data]
        rows = np.vstack([leading_patterns(own, 1) for own in each]) + lean * even
        found[name] = np.nan_to_num(rows / np.linalg.norm(rows, axis=1, keepdims=True), nan=even)
    return found


def beside_peers(country: xr.Dataset, reference: Any, leave_out: Any) -> xr.Dataset:
    """The country and its summed peers on one grid, from the peers' first year to the country's last."""
    peers = _summed(_at_same_cells(country, reference))
    if any("pooled_years" in grid.coords for grid in (country, peers)):
        raise InputError("Yearly errors cannot be told from data by periods. Give single years.")
    first, last = int(peers.year[0]), int(country.year[-1])
    if country.year[0] < first:
        raise InputError(
            f"The data begin in {int(country.year[0])} and the reference in {first}, so the years between have no "
            f"common trend to stand on. Select the years from {first}."
        )
    if peers.year[-1] > last:
        warn(f"The reference's years after {last}, the last of the data, are not used.")
    years = np.arange(first, last + 1)
    peers, both = peers.reindex(year=years), country.reindex(year=years)
    peers["deaths"] = peers.deaths.where(~peers.year.isin(list(leave_out)))
    both = both.assign({f"peer_{name}": peers[name].transpose(*both.deaths.dims).variable for name in peers})
    shared = (usable(both) & usable(peers_in(both))).any("age").sum("year")
    if shared.min() < _FEWEST_YEARS:
        raise InputError(
            f"The data and the reference must share {_FEWEST_YEARS} years, and share {int(shared.min())}."
        )
    if np.allclose(both.deaths, both.peer_deaths, equal_nan=True):
        raise InputError("The reference holds nothing but the population itself. Give its whole peer group.")
    return both.assign_attrs(peers_lead=int(country.year[0]) - first)


def _at_same_cells(country: xr.Dataset, reference: Any) -> xr.Dataset:
    """The reference at the country's sexes and ages, as a checked grid with its populations still apart."""
    # A Fit, which this layer cannot import, stands for the data it was fitted to.
    peers = reference.data if hasattr(reference, "posterior") else reference
    if not isinstance(peers, xr.Dataset) or not {"deaths", "exposure"} <= set(peers.data_vars):
        raise InputError(
            "This model needs the deaths and exposure of a peer group as `reference` (--reference): one population, "
            "or several to be summed. Rates alone are not enough."
        )
    for dim in ("sex", "age"):
        if dim not in country.coords or (dim not in peers.coords and country[dim].size == 1 and dim == "sex"):
            continue
        held = np.atleast_1d(peers.coords.get(dim, []))
        if lacking := [label for label in np.atleast_1d(country[dim]).tolist() if label not in held.tolist()]:
            raise InputError(
                f"The reference lacks {dim} {lacking[0]}, which the data hold. Select what both have."
            )
    try:
        dims = [
            dim
            for dim in ("population", "sex")
            if dim in peers.dims and (dim != "sex" or dim in country.coords)
        ]
        peers = to_grid(peers, [*dims, "age", "year"])
    except InputError as error:
        raise InputError(f"In the reference: {error}") from None
    peers = peers.assign_coords(age_width=("age", age_widths(peers))).sel(age=country.age.values)
    unlike = peers.age_width.values != age_widths(country)
    if unlike[: None if "age_width" in country.coords else -1].any() and country.age.size > 1:
        raise InputError(
            f"The data and the reference group ages differently at {country.age.values[unlike][0]}. Use mz.group_ages."
        )
    return peers.sel(sex=country.sex.values) if "sex" in peers.dims else peers


def _summed(peers: xr.Dataset) -> xr.Dataset:
    """A cell that a population lacks is summed over the others."""
    known = peers.deaths.notnull() & peers.exposure.notnull()
    if "population" in peers.dims:
        partly = ~known & known.any("population")
        if partly.any():
            names = peers.population.values[
                partly.any([dim for dim in known.dims if dim != "population"]).values
            ]
            warn(
                f"The reference lacks {int(partly.sum()):,} cells of {', '.join(map(str, names))}, so the peer group "
                "is not the same in every year and at every age, which may pass for a change in its mortality."
            )
        peers, known = peers.where(known).sum("population", min_count=1), known.any("population")
    years = peers.year.values[known.any([dim for dim in known.dims if dim != "year"]).values]
    return peers.sel(year=slice(years[0], years[-1]))
