"""Turn what a user gives as `step` into PyMC steps, and find the graph that they are bound to."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep, CompoundStep, flatten_steps

from mortzoo._errors import InputError
from mortzoo.inference.outside.plain_density import PlainDensity

_FUNCTION = "Give a function of the graph, as in step=lambda graph: pm.Metropolis([graph['drift']])."


def bound_steps(step: Any, graph: pm.Model) -> tuple[list[BlockedStep], pm.Model]:
    """The steps, and the graph to sample: the job's, or the user's own copy if their steps were made on it."""
    given = _listed(step)
    made = [own for item in given if _is_step(item) for own in flatten_steps(item)]
    host = _graph_of(made[0]) if made else graph
    steps = [own for item in given for own in _made(item, host)]
    hosts = {id(own): own for own in map(_graph_of, steps)}
    if len(hosts) > 1:
        raise InputError(f"The steps were made on different graphs. Make them all on one. {_FUNCTION}")
    host = next(iter(hosts.values()), graph)
    if host is not graph and not _same_density(host, graph):
        raise InputError(
            "The steps were made on a graph with other variables, priors or data than this fit's, so they would "
            f"sample another posterior. {_FUNCTION}"
        )
    return steps, host


@contextmanager
def left_as_found(steps: list[BlockedStep]) -> Iterator[None]:
    """PyMC's steps remember a part of their last run, so the same seed would give other draws the next time."""
    states = [(step, step.sampling_state) for step in steps if type(step).__module__.startswith("pymc.")]
    try:
        yield
    finally:
        for step, state in states:
            step.sampling_state = state


def _listed(step: Any) -> list[Any]:
    return [] if step is None else list(step) if isinstance(step, list | tuple) else [step]


def _is_step(item: Any) -> bool:
    return isinstance(item, BlockedStep | CompoundStep)


def _graph_of(step: BlockedStep) -> pm.Model:
    return step.__getnewargs_ex__()[1]["model"]  # which every step keeps, to be pickled


def _made(item: Any, graph: pm.Model) -> list[BlockedStep]:
    with graph:
        if isinstance(item, type) and issubclass(item, BlockedStep):
            item = _of_class(item, graph)
        elif callable(item) and not _is_step(item) and not isinstance(item, type):
            item = item(graph)
    if not all(map(_is_step, _listed(item))) or item is None:
        raise InputError(
            f"step takes PyMC steps, their classes, or a function that returns steps, not {item!r}. {_FUNCTION}"
        )
    return [own for step in _listed(item) for own in flatten_steps(step)]


def _of_class(kind: Any, graph: pm.Model) -> Any:
    """A step on the variables that its class takes by default, or else on those that it says it suits."""
    signature = inspect.signature(kind.__init__)
    variables = signature.parameters.get("vars")
    arguments = []
    if variables is not None and variables.default is variables.empty:
        suited = [rv for rv in graph.free_RVs if kind._competence(rv, True)[0]]
        arguments = [[graph.rvs_to_values[rv] for rv in suited]] if suited else []
    try:
        signature.bind(None, *arguments)
    except TypeError:
        raise InputError(f"{kind.__name__} needs to be told its variables or options. {_FUNCTION}") from None
    return kind(*arguments)


def _same_density(one: pm.Model, other: pm.Model) -> bool:
    first, second = PlainDensity(one), PlainDensity(other)
    if [value.name for value in first.inputs] != [value.name for value in second.inputs]:
        return False
    centre, rng = second.centre(), np.random.default_rng(0)
    if [value.shape for value in first.centre()] != [value.shape for value in centre]:
        return False
    points = [centre, *(second.jittered(centre, rng) for _ in range(3))]
    for point in points[1:]:
        for place, moves in enumerate(second.continuous):
            if not moves and np.isfinite(
                second(up := [*point[:place], point[place] + 1, *point[place + 1 :]])
            ):
                points.append(up)
    return all(np.isclose(first(point), second(point), rtol=1e-13, atol=1e-8) for point in points)
