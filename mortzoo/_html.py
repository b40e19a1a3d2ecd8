"""HTML for Jupyter and for the report. Everything passes through a template that escapes it."""

import dataclasses
import inspect
from collections.abc import Iterable, Mapping
from functools import cache
from itertools import product
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mortzoo.data.export import group_labels

_MACROS = """
{% macro paragraph(text, kind="") %}<p class="{{ kind }}">{{ text }}</p>{% endmacro %}

{% macro table(header, rows, kinds) %}
<div class="scroll"><table>
{% if header %}<thead><tr>
{%- for name in header %}<th class="{{ kinds[loop.index0] }}">{{ name }}</th>{% endfor -%}
</tr></thead>{% endif %}
<tbody>
{% for row in rows %}
<tr>{% for cell in row %}<td class="{{ kinds[loop.index0] }}">{{ cell }}</td>{% endfor %}</tr>
{% endfor %}
</tbody></table></div>
{% endmacro %}

{% macro details(summary, body) %}<details><summary>{{ summary }}</summary>{{ body }}</details>{% endmacro %}

{# The two classes keep Jupyter from reading dollar signs in a label as mathematics. #}
{% macro card(title, parts) %}
<div class="mortzoo tex2jax_ignore mathjax_ignore"><style>
.mortzoo table { margin-left: 0 } .mortzoo p { margin: .4em 0 } .mortzoo summary { cursor: pointer }
.mortzoo table .text, .mortzoo table .code { text-align: left } .mortzoo .code { font-family: monospace }
.mortzoo .good, .mortzoo .bad { border-left: 4px solid #2e8b57; padding-left: .6em }
.mortzoo .bad { border-color: #d1495b }
</style><p><strong>{{ title }}</strong></p>
{% for part in parts %}{{ part }}{% endfor %}
</div>
{% endmacro %}
"""
METHODS = {
    "nuts": "NUTS",
    "pymc": "PyMC's samplers",
    "gibbs": "Metropolis-within-Gibbs",
    "exact": "Exact posterior",
    "laplace": "Laplace approximation",
    "mle": "Maximum likelihood",
    "map": "Posterior mode",
    "moments": "Method of moments",
}
#: What stands as the method of a fit made by `from_draws`. `fit` has no such method.
FROM_DRAWS = "from_draws"
_MOST_ENTRIES_SHOWN = 6


@cache
def environment() -> Any:
    import jinja2  # here, since most programs show no HTML

    return jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )


@cache
def macros() -> Any:
    return environment().from_string(_MACROS).module


def number(value: Any) -> str:
    """Four significant digits, or all that stand before the point."""
    if isinstance(value, bool | np.bool_) or not isinstance(value, Real):
        return str(value)
    if np.isnan(float(value)):
        return ""
    if isinstance(value, Integral) or 1000 <= abs(float(value)) < 1e15:
        return f"{float(value):,.0f}"
    return f"{float(value):#.4g}" if value else "0"


def table(frame: pd.DataFrame, formats: Mapping[str, str] | None = None, code: Iterable[str] = ()) -> str:
    """A frame without its index. `formats` holds format specifications, and `code` names monospaced columns."""

    def written(name: str, value: Any) -> Any:
        if isinstance(value, str):
            return value
        return (
            format(value, formats[name]) if formats and name in formats and pd.notna(value) else number(value)
        )

    kinds = [
        "code" if name in code else "number" if dtype.kind in "iuf" else "text"
        for name, dtype in frame.dtypes.items()
    ]
    rows = [[*map(written, frame.columns, row)] for row in frame.itertuples(index=False)]
    return macros().table(list(frame.columns), rows, kinds)


def facts(pairs: Mapping[str, Any]) -> str:
    return macros().table([], pairs.items(), ["text name", "text"])


def span(labels: Iterable[Any]) -> str:
    first, *rest = map(str, labels)
    return f"{first} to {rest[-1]}" if rest else first


def extent(data: xr.Dataset | xr.DataArray) -> str:
    """The axes of data or rates, in a line."""
    parts = [f"ages {span(group_labels(data))}"] if "age" in data.coords else []
    if "year" in data.coords:
        parts.append(f"years {span(np.atleast_1d(data['year'].values))}")
    for dim in ("sex", "population", "cause"):
        if dim in data.coords:
            parts.append(f"{dim}: {', '.join(map(str, np.atleast_1d(data[dim].values)))}")
    return "; ".join(parts)


def headline(kind: type) -> str:
    """The first paragraph of a model's own docstring. A dataclass without one is given its signature."""
    text = inspect.cleandoc(vars(kind).get("__doc__") or "")
    return "" if text.startswith(f"{kind.__name__}(") else " ".join(text.split("\n\n")[0].split())


def _described(priors: Any) -> dict[str, str]:
    """Each prior as `Priors` prints it, less its name."""
    lines = {name: repr(type(priors)({name: prior}, None)) for name, prior in priors.items()}
    return {name: line.removeprefix(f"{name} ").removeprefix("~ ") for name, line in lines.items()}


def option_names(model: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(model) if field.init and field.name != "priors"]


def model_parts(model: Any, used: Any = None) -> list[str]:
    """A model's equation, options and priors. `used` is the priors of a fit, with their constants known."""
    options = [f"{name}={getattr(model, name)!r}" for name in option_names(model)]
    parts = [macros().paragraph(text) for text in [headline(type(model))] if text]
    parts.append(macros().paragraph(", ".join(options), "code"))
    declared, worked_out = _described(model.priors), _described(model.priors if used is None else used)
    if not worked_out:
        return [*parts, macros().paragraph("There are no priors to list.")]
    columns = {
        "Parameter": list(worked_out),
        "Prior": [declared.get(name, text) for name, text in worked_out.items()],
        "On these data": [
            text if text != declared.get(name, text) else "" for name, text in worked_out.items()
        ],
        "": ["edited" if name in model.priors.edited else "" for name in worked_out],
    }
    frame = pd.DataFrame({name: cells for name, cells in columns.items() if any(cells)})
    return [*parts, table(frame, code=["Parameter", "Prior", "On these data"])]


def method_name(fit: Any) -> str:
    return "Made elsewhere" if fit.method == FROM_DRAWS else METHODS.get(fit.method, fit.method)


def method_of(fit: Any) -> str:
    sizes, name = fit.posterior.sizes, method_name(fit)
    if "estimate" in fit._groups:
        return f"{name}, with {sizes['chain'] * sizes['draw']:,} bootstrap replicates"
    return (
        name if sizes["chain"] * sizes["draw"] == 1 else f"{name}, {sizes['chain']} × {sizes['draw']:,} draws"
    )


def verdict(fit: Any) -> str:
    return macros().paragraph(fit.diagnostics.message, "good" if fit.diagnostics.converged else "bad")


def short_parameters(fit: Any) -> list[str]:
    """The parameters with few enough entries to be read in a table."""
    posterior = fit.posterior
    return [name for name in fit._shown() if posterior[name][0, 0].size <= _MOST_ENTRIES_SHOWN]


def estimates(fit: Any, names: Iterable[str]) -> str:
    """A table of each entry of these parameters, with its spread where the fit has one."""
    posterior, point, frames = fit.posterior, fit._groups.get("estimate"), []
    for name in names:
        array = posterior[name]
        places = product(*(array[dim].values for dim in array.dims[2:]))
        labels = [f"{name}[{', '.join(map(str, place))}]" if place else name for place in places]
        draws = array.values.reshape(-1, len(labels)).astype(float)
        columns: dict[str, Any] = {"Parameter": labels}
        if point is None and len(draws) > 1:
            columns["Mean"] = draws.mean(axis=0)
        else:
            columns["Estimate"] = draws[0] if point is None else point[name].values.ravel()
        if len(draws) > 1:
            columns["Sd"] = (draws - draws[0]).std(axis=0)  # exactly zero for a constant
            columns["2.5%"], columns["97.5%"] = np.quantile(draws, [0.025, 0.975], axis=0)
        frames.append(pd.DataFrame(columns))
    return table(pd.concat(frames), code=["Parameter"]) if frames else ""


def model_html(model: Any) -> str:
    return str(macros().card(type(model).__name__, model_parts(model)))


def fit_html(fit: Any) -> str:
    """Only what is at hand: showing a fit computes no rates and no diagnostics."""
    html, short, posterior = macros(), short_parameters(fit), fit.posterior
    longer = [
        f"{name} ({', '.join(f'{dim}: {posterior.sizes[dim]}' for dim in posterior[name].dims[2:])})"
        for name in fit._shown()
        if name not in short
    ]
    parts = [html.paragraph(f"{method_of(fit)}, seed {fit.seed}."), verdict(fit), estimates(fit, short)]
    if longer:
        parts.append(html.paragraph(f"{'Also' if short else 'Parameters:'} {', '.join(longer)}."))
    parts.append(html.details("The model and its priors", joined(model_parts(fit.model, fit.priors))))
    return str(html.card(f"{type(fit.model).__name__} on {extent(fit.data)}", parts))


def joined(parts: Iterable[str]) -> str:
    """Pieces of HTML as one. Any that did not come from a template is escaped."""
    from markupsafe import Markup

    return Markup("\n").join(parts)
