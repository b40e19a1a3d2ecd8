"""`mortzoo demo`."""

from pathlib import Path
from typing import Annotated

import typer

import mortzoo as mz
from mortzoo._files import write_atomically
from mortzoo.cli.output import check_outputs, intervals, save_figure, tell


def demo(
    out: Annotated[Path, typer.Option(metavar="FOLDER", help="Where to write.")] = Path("mortzoo-demo"),
    draws: Annotated[int | None, typer.Option(help="Draws a chain. By default, enough to converge.")] = None,
    seed: Annotated[int, typer.Option(help="For the simulated data and the sampler.")] = 1,
) -> None:
    """Fit, compare and forecast a simulated population, and write plots."""
    from mortzoo.data.export import csv_text, tidy_frame

    data = mz.simulate(seed=seed)[["deaths", "exposure"]]
    out.mkdir(parents=True, exist_ok=True)
    check_outputs(written=[out / "simulated.csv"], figure=None, read=[])
    write_atomically(out / "simulated.csv", csv_text(tidy_frame(data)).encode())
    print("A simulated population of 5 million: ages 0-99, years 1970-2019.\n")

    fits = {}
    for likelihood in ("poisson", "negbin"):
        tell(f"Fitting Lee-Carter with the {likelihood} likelihood")
        fits[likelihood] = mz.fit(mz.LeeCarter(likelihood=likelihood), data, draws=draws, seed=seed)
        fits[likelihood].save(out / f"{likelihood}.nc")
        print(f"{likelihood}: {fits[likelihood].diagnostics}")

    tell("Comparing by LOO")
    table = mz.compare(fits)
    print(f"\nLOO, best first:\n{table.round(2).to_string()}")
    best = fits[table.index[0]]

    future = mz.forecast(best, horizon=30, seed=seed)
    expectancy = mz.life_expectancy(future.rate, age=0)
    decades = intervals(expectancy.isel(year=[9, 19, 29])).reset_coords(drop=True).to_dataframe()
    print(f"\nForecast life expectancy at birth, simulated population:\n{decades.round(1).to_string()}\n")

    figures = {
        "parameters": mz.plot_parameters(best),
        "rates": mz.plot_forecast(best, future),
        "life-expectancy": mz.plot_fan(expectancy, past=mz.life_expectancy(best.rates, age=0)),
    }
    for name, figure in figures.items():
        figure.suptitle(f"Simulated population. {figure.get_suptitle()}".strip(" ."))
        save_figure(figure, out / f"{name}.png")
