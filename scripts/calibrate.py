"""Simulation-based calibration of every model under every sampler it has. It resumes if it is stopped."""

import argparse
import hashlib
import sys
from pathlib import Path

import numpy as np
import pymc as pm

import mortzoo as mz
from mortzoo.inference.samplers.gears import GEARS
from mortzoo.models.registry import zoo
from mortzoo.ppc.calibration.ranks import LEVEL, RANKS, _tails, calibrate
from scripts.examples import BOOK, CAUSES, PEERS, POPULATION, SEXES, TABLE, example

# The joint model's priors are so vague that their draws have no deaths. These are of the same families,
# so that Gibbs sampling takes the paper's steps.
CONJUGATE = {
    "alpha": mz.Prior("LogGamma", alpha=10, beta=400),
    "drift": mz.Prior("Normal", mu=-0.03, sigma=0.05),
    "sigma": mz.Prior("Uniform", lower=0, upper=0.3),
}
FACTORS = ("theta", "theta_rest")
GAMMA = CONJUGATE | dict.fromkeys(FACTORS, mz.Prior("Gamma", alpha=10, beta=10))
LOGNORMAL = CONJUGATE | {f"{name}_sigma": mz.Prior("Uniform", lower=0, upper=0.4) for name in FACTORS}

LIFETIME = mz.simulate(population=2_000_000, ages=range(100), years=range(2019, 2020))
LAWS = {
    "gompertz": slice(40, None),
    "makeham": slice(25, None),
    "kannisto": slice(80, None),
    "siler": slice(None),
    "heligman_pollard": slice(None),
}


def local_scales(name, dims):
    """A non-centred prior with a scale for each age, which the sampler conditions."""
    spread = pm.LogNormal("spread", -1.5, 0.5) * pm.LogNormal("local", 0, 0.5, dims=dims)
    return -3 + spread * pm.Normal("z", dims=dims)


#: A model's name in the zoo and any variant -> the model, its data, its reference and its samplers, with any gear.
SPECIAL = {
    "lee-carter": (mz.LeeCarter(), POPULATION, None, ["nuts", *(f"nuts {gear}" for gear in [*GEARS][1:])]),
    "lee-carter local scales": (mz.LeeCarter(priors={"alpha": local_scales}), POPULATION, None, ["nuts"]),
    "cbd": (mz.CBD(), POPULATION, None, ["nuts", "nuts whitened"]),
    "lee-carter poisson": (mz.LeeCarter(likelihood="poisson", priors=CONJUGATE), POPULATION, None, ["gibbs"]),
    "cbd trend change": (mz.CBD(dynamics="trend_change"), POPULATION, None, ["nuts"]),
    "cbd error correction": (mz.CBD(dynamics="vecm(1,1)"), POPULATION, None, ["nuts"]),
    "common-trend": (mz.CommonTrend(), SEXES, 10 * PEERS.expand_dims(sex=SEXES.sex), ["nuts"]),
    **{
        f"age-law {law}": (mz.AgeLaw(law=law), LIFETIME.sel(age=ages), None, ["nuts"])
        for law, ages in LAWS.items()
    },
    "gaussian-process": (mz.GaussianProcess(), POPULATION, None, ["nuts"]),
    "gaussian-process both sexes": (mz.GaussianProcess(), SEXES, None, ["nuts"]),
    "joint-portfolio gamma": (mz.JointPortfolio(priors=GAMMA), BOOK, POPULATION, ["nuts", "gibbs"]),
    "joint-portfolio lognormal": (
        mz.JointPortfolio(factors="lognormal", priors=LOGNORMAL),
        BOOK,
        POPULATION,
        ["nuts", "gibbs"],
    ),
    "poisson-gamma": (mz.PoissonGamma(), BOOK, TABLE, ["nuts"]),
    "poisson-gamma nu=10": (mz.PoissonGamma(nu=10), BOOK, TABLE, ["exact"]),
    "autoregressive-gamma": (mz.AutoregressiveGamma(), BOOK, TABLE, ["nuts"]),
    "autoregressive-gamma nu=10 rho=0.9": (
        mz.AutoregressiveGamma(nu=10, rho=0.9),
        BOOK,
        TABLE,
        ["gibbs", "exact"],
    ),
    "relational": (mz.Relational(knots=4), BOOK, TABLE, ["nuts"]),
    "cause-of-death": (mz.CauseOfDeath(idiosyncratic="other"), CAUSES, None, ["nuts", "gibbs"]),
}


def cases() -> dict[str, tuple]:
    """Each model of the zoo with its special cases, or else with its default options under NUTS."""
    found = {}
    for name, kind in zoo().items():
        special = {label: case for label, case in SPECIAL.items() if label.split()[0] == name}
        found |= special or {name: (kind(), *example(kind()), ["nuts"])}
    return found


def settings(name: str, method: str) -> dict:
    """One short chain, of which every tenth draw or so is ranked."""
    method, _, gear = method.partition(" ")
    short = {"method": method, "chains": 1, "draws": 190} | ({"gear": gear} if gear else {})
    if method == "nuts":
        # A target of its own keeps a run with divergences, which is the harder test.
        return short | {"tune": 150, "target_accept": 0.92}
    if method == "exact":
        return short
    if name.startswith(("lee-carter", "joint-portfolio")):
        return short | {"tune": 50, "thin": 10}
    return short | ({"draws": 570} if name == "cause-of-death" else {})


def detectable(simulations: int, quantities: int, runs: int) -> tuple[float, float]:
    """The shift, in posterior sds, and the ratio of sds that one quantity must have to be caught 4 times in 5."""
    rng = np.random.default_rng(0)
    truth, draws = rng.standard_normal((simulations, 500)), rng.standard_normal((RANKS - 1, simulations, 500))

    def caught(wrong: np.ndarray) -> bool:
        ranks = (wrong < truth).sum(axis=0)
        tails = [*_tails(ranks, RANKS), *_tails(np.abs(2 * ranks - (RANKS - 1)) // 2, RANKS // 2)]
        return (np.min(tails, axis=0) * 4 * quantities < LEVEL / runs).mean() >= 0.8

    shift = next((shift for shift in np.arange(0.1, 4, 0.1) if caught(draws + shift)), np.nan)
    return shift, next((ratio for ratio in np.arange(0.95, 0, -0.05) if caught(draws * ratio)), np.nan)


def source_digest() -> str:
    """Ranks from before a change to the package say nothing of it afterwards."""
    files = sorted(
        p for p in Path(mz.__file__).parent.rglob("*") if p.suffix in (".py", ".h", ".cpp", ".json")
    )
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()[:12]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", metavar="MODEL", help="By default, all of the zoo.")
    parser.add_argument("--simulations", type=int, default=40)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cores", type=int)
    parser.add_argument("--scheduler", metavar="ADDRESS", help="Fit on this Dask cluster.")
    parser.add_argument("--folder", type=Path, default=Path("build/calibration", source_digest()))
    given = parser.parse_args()
    if lacking := set(given.models) - set(zoo()):
        parser.error(f"the zoo has no {', '.join(sorted(lacking))}")
    known = cases()
    runs = [
        (name, method)
        for name, case in known.items()
        for method in case[3]
        if name.split()[0] in (given.models or zoo())
    ]
    print(
        "| Model | Sampler | Fits | Quantities | Fits that diverged | p | Catches a shift of | or an sd of |"
    )
    print("|---|---|--:|--:|--:|--:|--:|--:|")
    failed = []
    for name, method in runs:
        model, data, reference, _ = known[name]
        result = calibrate(
            model,
            data,
            reference=reference,
            simulations=given.simulations,
            seed=given.seed,
            folder=given.folder,
            executor=given.scheduler,
            cores=given.cores,
            progress=sys.stderr.isatty(),
            **settings(name, method),
        )
        fits, quantities = result.ranks.shape
        shift, ratio = detectable(fits, quantities, len(runs))
        print(
            f"| {name} | {method} | {fits} | {quantities} | {(result.fits.divergences > 0).sum()} | "
            f"{result.p_value:.2g} | {shift:.1f} sd | ×{ratio:.2f} |",
            flush=True,
        )
        # So many runs would fail one by chance, unless they shared the level between them.
        if result.p_value < LEVEL / len(runs) or fits < given.simulations:
            failed.append(f"{name} by {method}. {result}")
    print("", *failed or [f"All {len(runs)} passed."], sep="\n")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
