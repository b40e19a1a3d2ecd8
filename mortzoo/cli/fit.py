"""`mortzoo fit`."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

import mortzoo as mz
from mortzoo.cli import data, models
from mortzoo.cli.output import check_outputs, print_table, save_figure, tell
from mortzoo.cli.source import read_selection


def with_reading_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command every option of `mortzoo data`, which it receives as keywords."""
    own = [p for p in inspect.signature(command).parameters.values() if p.kind is not p.VAR_KEYWORD]
    _, *reading = inspect.signature(data.data).parameters.values()
    command.__signature__ = inspect.Signature(own + reading)  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in own + reading}
    return command


@with_reading_options
def fit(
    model: Annotated[str, typer.Argument(help="A name from `mortzoo models`.")],
    file: Annotated[Path, typer.Option("--data", metavar="FILE", help="Any file that `mortzoo data` reads.")],
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Save the fit here.")] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Plot the parameters here.")] = None,
    likelihood: models.Likelihood = None,
    constraint: models.Constraint = None,
    option: models.Options = None,
    prior: models.EditedPriors = None,
    method: Annotated[str, typer.Option(metavar="NAME", help="The method of inference.")] = "nuts",
    draws: Annotated[int | None, typer.Option(help="Draws a chain. By default, enough to converge.")] = None,
    tune: Annotated[int | None, typer.Option(help="Warm-up steps a chain.")] = None,
    chains: Annotated[int, typer.Option(help="The number of chains.")] = 4,
    cores: Annotated[int | None, typer.Option(help="Chains to run at once. By default, one a core.")] = None,
    target_accept: Annotated[float | None, typer.Option(help="NUTS's target acceptance rate.")] = None,
    seed: Annotated[int | None, typer.Option(help="Makes the fit reproducible.")] = None,
    quiet: Annotated[bool, typer.Option("--quiet", help="Show no progress bar.")] = False,
    **reading: Any,
) -> None:
    """Fit a model and print its parameters with 95% intervals."""
    check_outputs(written=[out], figure=plot, read=[file, reading["exposures"], reading["rates"]])
    selection = read_selection(file, **reading)
    result = mz.fit(
        models.make_model(model, option, prior, likelihood=likelihood, constraint=constraint),
        selection,
        method=method,
        draws=draws,
        tune=tune,
        chains=chains,
        cores=cores,
        seed=seed,
        progress=not quiet,
        **({} if target_accept is None else {"target_accept": target_accept}),
    )
    if out:
        result.save(out)
    tell(result)
    tell(f"Wrote {out}" if out else "The fit was not saved; add --out FILE to keep it.")
    if plot:
        save_figure(mz.plot_parameters(result), plot)
    print_table(result.summary())
