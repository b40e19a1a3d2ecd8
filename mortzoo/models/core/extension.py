"""Log rates after the data, from a `log_rate` declared over more years, once that is seen to be the same model."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from mortzoo._errors import InputError
from mortzoo.models.core.evaluation import evaluate, evaluate_batch
from mortzoo.models.core.future import Future

_DRAWS_COMPARED = 7
_TOLERANCE = 1e-6
_WHY = "A forecast declares log_rate again with more years in coords['year']"
_ADVICE = (
    "Take every centre, scale, end and knot from the fitted years, `fitted = self.fitted_data().year.values`, as in "
    "`(years - fitted.mean()) / fitted.size` or `kappa[:fitted.size].mean()`. Build a spline or an HSGP on a "
    "fixed run of years, such as `fitted[0] + np.arange(fitted.size + 100)`, and keep its first `years.size` rows."
)


class Declared(NamedTuple):
    graph: pm.Model
    #: With the full shape, and the year last.
    log_rate: TensorVariable


@contextmanager
def over_more_years(model: str) -> Iterator[None]:
    """Give the usual cause of what NumPy and PyTensor raise when a declaration holds only for the fitted years."""
    try:
        yield
    except InputError:
        raise
    except (ValueError, TypeError, LookupError, AssertionError) as error:
        detail = str(error).partition("\n")[0]
        raise InputError(
            f"{model} cannot be carried past its data ({type(error).__name__}: {detail}). {_WHY}, so whatever "
            "varies by year must follow them: give variables dims='year', and work out arrays from "
            "`pm.modelcontext(None).coords['year']`, with a value for each future year. Or define `project`."
        ) from error


def future_log_rate(
    fitted: Declared | None, longer: Declared, future: Future, model: str
) -> tuple[TensorVariable, dict[Any, np.ndarray]]:
    """The log rate in the new years, and the values on which to evaluate it. Without `fitted`, it is not checked."""
    seen = len(longer.graph.coords["year"]) - future.horizon
    log_rate, known = longer.log_rate[..., seen:], future.known([longer.log_rate])
    if fitted is None:
        return log_rate, known
    laws = future.laws(longer.graph)
    everything = [longer.log_rate, *(part for law in laws.values() for part in law)]
    # A user's goes_on need not take care over the past that it returns.
    given = {key: _with_past(own, future.draws.get(key)) for key, own in future.known(everything).items()}
    past = {name: own for name, own in future.draws.items() if not future.is_derived(name)}
    before = _some_values(fitted, future.laws(fitted.graph), past)
    after = _some_values(longer, laws, given)

    for name in laws:
        pairs = list(zip(before[1].get(name, ()), after[1][name], strict=False))
        if len(pairs) < len(laws[name]) or not all(_same(own, _cropped(other, own)) for own, other in pairs):
            raise InputError(
                f"{model} cannot be forecast: the law of {name} in the fitted years changes with the horizon. "
                f"{_WHY}. {_ADVICE}"
            )
    if _same(before[0], after[0][..., :seen]):
        return log_rate, known

    # Time that is measured from the mean year or the last one only shifts a line, and that shift can be undone.
    gap = after[0][..., :seen] - before[0]
    if seen > 2 and _same(gap, gap[..., -1:]):
        ends = [0, seen // 2, seen - 1]
        gap = evaluate(longer.graph, longer.log_rate.take(ends, axis=-1), given)
        gap -= evaluate(fitted.graph, fitted.log_rate.take(ends, axis=-1), past)
        if _same(gap, gap[..., -1:]):
            shift = pt.tensor(dtype="float64", shape=gap[0, ..., -1:].shape)
            return log_rate - shift, known | {shift: gap[..., -1:]}
    raise InputError(
        f"{model} cannot be forecast: its log rates in the fitted years change with the horizon, here by up to "
        f"{np.nanmax(np.abs(gap), initial=0):.2g}. {_WHY}. {_ADVICE}"
    )


def _some_values(
    declared: Declared, laws: Mapping[str, list], draws: Mapping[Any, np.ndarray]
) -> tuple[np.ndarray, dict[str, list[np.ndarray]]]:
    """The log rate and the laws' parameters in a few evenly spaced draws."""
    few = np.linspace(0, len(next(iter(draws.values()))) - 1, _DRAWS_COMPARED).astype(int)
    named = declared.graph.named_vars
    inputs = {
        named.get(key, key): own[few]
        for key, own in draws.items()
        if key in named or not isinstance(key, str)
    }
    values = iter(
        evaluate_batch([declared.log_rate, *(part for law in laws.values() for part in law)], inputs)
    )
    return next(values), {name: [next(values) for _ in law] for name, law in laws.items()}


def _with_past(path: np.ndarray, past: np.ndarray | None) -> np.ndarray:
    if past is None or past is path or np.array_equal(_cropped(path, past), past):
        return path
    path = path.astype(float)
    _cropped(path, past)[...] = past
    return path


def _cropped(values: np.ndarray, like: np.ndarray) -> np.ndarray:
    return values[tuple(map(slice, like.shape))]


def _same(first: np.ndarray, second: np.ndarray) -> bool:
    return np.allclose(first, second, rtol=_TOLERANCE, atol=_TOLERANCE / 10, equal_nan=True)
