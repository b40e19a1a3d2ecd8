"""Which fits a backtest needs: its models, its populations and their origins."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from mortzoo._errors import InputError, require_choice, require_count
from mortzoo.data.grid import all_causes, to_grid, usable
from mortzoo.inference.results.fit import Fit
from mortzoo.models.core import Model, takes_reference
from mortzoo.models.registry import zoo_name
from mortzoo.ppc.backtest.naive import NAIVE, NaiveForecast
from mortzoo.ppc.fit_again import method_again
from mortzoo.ppc.studies.study import Recipe, check_settings

_GROUPS = ("population", "sex")
_FEWEST_YEARS = 3


@dataclass(frozen=True)
class Entry:
    """A model with the data that it fits at once: one population or, as for Li-Lee, several."""

    name: str
    model: Model
    settings: dict[str, Any]
    jump_off: str
    data: xr.Dataset
    reference: Any
    #: The name of each population, and its labels on the axes of `data`.
    populations: dict[str, dict[str, Any]]
    origins: list[int]

    def title(self, origin: int) -> str:
        return f"{self.name} {' '.join(self.populations)} {origin}"

    def recipe(self, origin: int, window: int | None, seed: int) -> Recipe:
        """The fit that could have been made at the end of the year `origin`."""
        first = years_with_data(self.data)[0] if window is None else origin - window + 1
        # All models share an origin's random numbers, so adding or renaming one changes no other's result.
        own = int(np.random.SeedSequence([seed, origin]).generate_state(1)[0])
        settings = self.settings | {"seed": own}
        past = self.data.sel(year=slice(first, origin))
        return Recipe(self.model, past, _known_by(self.reference, origin, settings), settings)

    def held_out(self, origin: int, horizon: int) -> xr.Dataset:
        later = _without_causes(self.data.sel(year=slice(origin + 1, origin + horizon)))
        return later.assign(exposure=later.exposure.broadcast_like(later.deaths))


def _known_by(reference: Any, origin: int, settings: dict[str, Any]) -> Any:
    """A reference without the deaths after the origin. A table of rates counts as known in advance."""
    if isinstance(reference, Fit):
        own: dict[str, Any] = {
            name: value for name, value in settings.items() if name in ("draws", "tune", "chains", "seed")
        }
        own = method_again(reference) | own
        if reference.method == "mle":
            own = {"method": "mle", "seed": settings["seed"]}
        past = _known_by(reference.data, origin, settings)
        return Recipe(reference.model, past, _known_by(reference.reference, origin, settings), own)
    if isinstance(reference, xr.Dataset) and "deaths" in reference and "year" in reference.dims:
        return reference.isel(year=reference.year.values <= origin)
    return reference


def _without_causes(data: xr.Dataset) -> xr.Dataset:
    return data.drop_dims("cause").assign(deaths=all_causes(data.deaths)) if "cause" in data.dims else data


def years_with_data(data: xr.Dataset) -> list[int]:
    used = usable(data)
    return data.year.values[used.any([dim for dim in used.dims if dim != "year"]).values].tolist()


def plan(
    models: Any, data: Any, reference: Any, origins: Any, horizon: int, settings: dict[str, Any]
) -> list[Entry]:
    named = _named_models(models, settings)
    sources = data if isinstance(data, Mapping) and not isinstance(data, xr.Dataset) else {"": data}
    if not sources:
        raise InputError("There are no data: give a Dataset, or several by name.")
    if reference is not None and not any(takes_reference(model) for model, _ in named.values()):
        raise InputError("None of these models takes a reference population.")
    entries = []
    for label, source in sources.items():
        present = {"age", "year", *(dim for dim, size in getattr(source, "sizes", {}).items() if size > 1)}
        grid = to_grid(source, [dim for dim in (*_GROUPS, "age", "cause", "year") if dim in present])
        own_origins = _origins(origins, years_with_data(grid), horizon, str(label))
        if isinstance(reference, dict):
            require_choice("population among the references", label, reference)
        for name, (model, options) in named.items():
            given = reference[label] if isinstance(reference, dict) else reference
            given = given if takes_reference(model) else None
            fitting = {key: value for key, value in options.items() if key != "jump_off"}
            jump_off = options.get("jump_off", "fitted")
            for part, populations in _parts(name, model, grid, str(label)):
                years = years_with_data(part)
                possible = [
                    o for o in own_origins if any(o < year <= o + horizon for year in years) and o > years[0]
                ]
                entries.append(Entry(name, model, fitting, jump_off, part, given, populations, possible))
    scored = [(entry.name, population) for entry in entries for population in entry.populations]
    if twice := [population for pair in scored if scored.count(pair) > 1 for population in pair[1:]]:
        raise InputError(f"Two populations are both called {twice[0]!r}.")
    return entries


def _named_models(models: Any, settings: dict[str, Any]) -> dict[str, tuple[Model, dict[str, Any]]]:
    if not isinstance(models, Mapping):
        listed = list(models) if isinstance(models, list | tuple) else [models]
        models = {
            model if isinstance(model, str) else zoo_name(type(model)) or type(model).__name__: model
            for model in listed
        }
        if len(models) < len(listed):
            raise InputError(
                "Name models of one kind, as in {'poisson': first_model, 'negbin': second_model}."
            )
    if not models:
        raise InputError("There are no models to backtest.")
    named: dict[str, tuple[Model, dict[str, Any]]] = {}
    for name, given in models.items():
        paired = isinstance(given, tuple) and len(given) == 2 and isinstance(given[1], Mapping)
        model, own = given if paired else (given, {})
        if isinstance(model, str) and model == NAIVE:
            if own:
                raise InputError(f"The naive forecast takes no options, and was given {', '.join(own)}.")
            named[str(name)] = NaiveForecast(), {}  # the study's settings are for the models
            continue
        if not isinstance(model, Model):
            hint = (
                "use its `.model`"
                if isinstance(model, Fit)
                else f"give one such as mz.LeeCarter(), or {NAIVE!r}"
            )
            raise InputError(f"A backtest fits models itself, and {name!r} is not a model: {hint}.")
        options = {key: value for key, value in (settings | dict(own)).items() if value is not None}
        if options.get("method", model.default_method()) == "mle" and not options.get("bootstrap"):
            # The draws that the other models share are no fault in a point estimate.
            options = {
                key: value for key, value in options.items() if key in own or key not in ("draws", "tune")
            }
        require_choice("jump_off", options.get("jump_off", "fitted"), ("fitted", "observed"))
        check_settings(model, options, also=["jump_off"])
        named[str(name)] = model, options
    return named


def _origins(origins: Any, years: list[int], horizon: int, label: str) -> list[int]:
    first, last = years[0] + _FEWEST_YEARS - 1, years[-1] - 1
    span = f"the data{label and ' of ' + label} run from {years[0]} to {years[-1]}"
    if isinstance(origins, Iterable) and not isinstance(origins, str):
        chosen: list[Any] = [getattr(origin, "values", origin) for origin in origins]
        for origin in chosen:
            require_count("Each origin", origin, least=0)
            if not first <= origin <= last:
                raise InputError(
                    f"The origin {origin} needs {_FEWEST_YEARS} years up to it and one after it, but {span}."
                )
        if not chosen:
            raise InputError("origins is empty: give the last year of each fit, or a number of origins.")
        return sorted({int(origin) for origin in chosen})
    require_count("origins", origins)
    latest = years[-1] - horizon
    if latest - origins + 1 < first:
        raise InputError(
            f"{origins} origins with a horizon of {horizon} need {origins + horizon + _FEWEST_YEARS - 1} years, "
            f"but {span}. Shorten the horizon, or list the origins' years, as in [{last}]."
        )
    # They lie a horizon apart, or closer where the earliest fit would have under half the latest's years.
    room = min((latest - years[0]) // 2, latest - first)
    step = max(1, min(horizon, room // max(origins - 1, 1)))
    return [latest - step * back for back in reversed(range(origins))]


def _parts(
    name: str, model: Model, grid: xr.Dataset, label: str
) -> Iterator[tuple[xr.Dataset, dict[str, dict[str, Any]]]]:
    """The data, split along every axis that the model cannot take whole."""
    groups = [dim for dim in _GROUPS if dim in grid.dims]

    def places(dims: Iterable[str]) -> list[dict[str, Any]]:
        dims = list(dims)
        return [
            dict(zip(dims, own, strict=True)) for own in product(*(grid[d].values.tolist() for d in dims))
        ]

    def title(place: dict[str, Any]) -> str:
        shown = groups or ([] if label else [dim for dim in _GROUPS if dim in grid.coords])
        words = [label, *(str(place[dim] if dim in place else grid[dim].item()) for dim in shown)]
        return " ".join(filter(None, words)) or "all"

    refusal = None
    # Two axes are fitted at once only by a model that names both.
    whole = [groups] if set(groups) <= set(model.dims) else []
    for kept, data in product([*whole, *([dim] for dim in groups), []], [grid, _without_causes(grid)]):
        split = places(dim for dim in groups if dim not in kept)
        parts = [(place, data.sel(place)) for place in split if usable(data.sel(place)).any()]
        try:
            for _, part in parts:
                model.prepare_data(part)
        except InputError as error:
            refusal = refusal or error
            continue
        for place, part in parts:
            yield part, {title(place | inner): inner for inner in places(kept)}
        return
    raise InputError(f"{name} cannot take the data{label and ' of ' + label}. {refusal}")
