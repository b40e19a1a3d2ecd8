import dataclasses

import numpy as np
import pymc as pm
import pytest

import mortzoo as mz
from mortzoo.distributions.prior import parse_prior
from mortzoo.inference.compiler.density import Density
from tests.support import assert_same_posterior


def test_text_and_python_give_the_same_prior():
    nested = mz.Prior("Normal", mu=-0.5, sigma=mz.Prior("HalfNormal", sigma=2))
    assert parse_prior(" Normal(-0.5, HalfNormal(sigma=2)) ") == nested
    assert parse_prior(repr(nested)) == nested
    assert parse_prior("Normal(0, 0.5)") != parse_prior("Normal(0, 0.6)")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Normall(0, 1)", "Did you mean 'Normal'.*VonMisesFisher"),
        ("Normal(sd=1)", "Valid: mu, sigma, tau"),
        ("Normal(0, mu=1)", "mu twice"),
        ("Normal(0, 1, 2, 3)", "at most 3"),
        ("StudentT(mu=0)", "needs nu"),
        ("Normal('a')", "must be a number"),
        ("Normal(0, 1", "Cannot read"),
        ("Normal(0, 2**3)", "Cannot read"),
        ("Normal(**{})", "Cannot read"),
        ("Normal(" * 500, "Cannot read"),
    ],
)
def test_bad_text_is_refused(text, message):
    with pytest.raises(mz.InputError, match=message):
        parse_prior(text)


def test_text_is_never_run(tmp_path):
    for text in (
        f"open({str(tmp_path / 'x')!r}, 'w')",
        f"Normal(__import__('os').mkdir({str(tmp_path / 'x')!r}))",
    ):
        with pytest.raises(mz.InputError):
            parse_prior(text)
    assert not list(tmp_path.iterdir())


def test_a_model_shows_every_prior_in_force():
    model = mz.LeeCarter(priors={"drift": mz.Prior("Normal", mu=0, sigma=0.5)})
    assert list(model.priors) == ["alpha", "beta", "drift", "sigma", "dispersion"]
    assert "drift ~ Normal(mu=0, sigma=0.5)" in repr(model.priors).splitlines()
    poisson = dataclasses.replace(model, likelihood="poisson")
    assert "dispersion" not in poisson.priors
    assert poisson.priors["drift"] == model.priors["drift"]
    assert len({model, dataclasses.replace(model), poisson}) == 2
    with pytest.raises(mz.InputError, match=r"Did you mean 'drift'.*alpha, beta, drift"):
        mz.LeeCarter(priors={"drif": 1})


class OtherLibrarysPrior:
    def create_variable(self, name):
        return pm.Normal(name, 0.1, 0.3)


def test_every_kind_of_prior_gives_the_same_density(small):
    kinds = [
        mz.Prior("Normal", 0.1, 0.3),
        "Normal(0.1, 0.3)",
        OtherLibrarysPrior(),
        lambda name, dims: pm.Normal(name, 0.1, 0.3, dims=dims),
    ]
    densities = [Density(mz.LeeCarter(priors={"drift": kind}).build(small)) for kind in kinds]
    x = densities[0].start + 0.05
    assert len({round(density(x)[0], 8) for density in densities}) == 1
    assert densities[0](x)[0] != pytest.approx(Density(mz.LeeCarter().build(small))(x)[0], abs=0.1)


@pytest.mark.parametrize(
    "priors",
    [
        {"alpha": "GaussianRandomWalk(mu=0.1, sigma=HalfNormal(0.3), init_dist=Normal(-3, 2))"},
        {"beta": "VonMisesFisher([1, 1, 1, 1, 1, 1, 1, 1, 1, 1], concentration=Gamma(4, 0.1))"},
        {"beta": "Dirichlet([5, 5, 5, 5, 5, 5, 5, 5, 5, 5])", "sigma": 0.05},
        {"dispersion": "Truncated(Normal(0, 0.01), lower=0)", "drift": "StudentT(3, mu=0, sigma=0.1)"},
    ],
    ids=lambda value: "+".join(value) if isinstance(value, dict) else None,
)
def test_other_priors_converge(small, small_fit, priors):
    fit = mz.fit(mz.LeeCarter(priors=priors), small, seed=1, progress=False)
    assert fit.diagnostics.converged
    np.testing.assert_allclose(
        fit.rates.mean(("chain", "draw")), small_fit.rates.mean(("chain", "draw")), rtol=0.06
    )
    assert np.isfinite(mz.forecast(fit, 3).rate).all()


def test_a_free_vector_as_direction_has_the_law_of_its_normalised_draws(small):
    # With next to no exposure the posterior is the prior.
    nothing = small.assign(deaths=0 * small.deaths, exposure=1e-9 + 0 * small.exposure).isel(age=slice(4))
    model = mz.LeeCarter(likelihood="poisson", priors={"beta": "Normal([1, 2, 3, 4], 0.8)"})
    posterior = mz.fit(model, nothing, seed=1, progress=False).posterior
    raw = np.random.default_rng(1).normal([1, 2, 3, 4], 0.8, size=posterior.beta.shape)
    direct = posterior.beta.copy(data=raw / np.linalg.norm(raw, axis=-1, keepdims=True))
    assert_same_posterior(posterior, {"beta": direct}, ["beta"])


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"sigma": "Normal(1, 1)"}, "sigma must be positive"),
        ({"dispersion": "Uniform(-1, 1)"}, "dispersion must be positive"),
        ({"sigma": -1}, "sigma must be positive"),
        ({"drift": "Normal(0, -1)"}, "for drift cannot be used: it needs sigma > 0"),
        ({"alpha": "Normal([1, 2, 3], 1)"}, "alpha"),
        ({"drift": "Poisson(3)"}, "drift is discrete"),
        ({"alpha": OtherLibrarysPrior()}, "give it dims='age'"),
    ],
    ids=lambda value: "+".join(value) if isinstance(value, dict) else None,
)
def test_unusable_priors_are_named(small, priors, message):
    with pytest.raises(mz.InputError, match=message):
        mz.fit(mz.LeeCarter(priors=priors), small, progress=False)


@pytest.mark.filterwarnings("ignore:.*left out")
def test_a_flat_prior_where_there_are_no_data_is_refused(small):
    gap = small.assign(deaths=small.deaths.where(small.age != 84))
    with pytest.raises(mz.InputError, match="pin down alpha"):
        mz.fit(mz.LeeCarter(priors={"alpha": "Flat()"}), gap, progress=False)
