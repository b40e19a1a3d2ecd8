"""Priors and graphs written the way that PyMC teaches them, for about 20 old ages and 20 years."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.interpolate import BSpline

import mortzoo as mz


def labels(name):
    return np.array(pm.modelcontext(None).coords[name], float)


def gompertz():
    return pm.Normal("level", -3.5, 1) + pm.Normal("slope", 0.1, 0.05) * (labels("age") - 70)


def levels():
    return pm.Normal("alpha", -4, 2, dims="age")[:, None]


def elapsed():
    return labels("year") - labels("year")[0]


def common_walk():
    return mz.random_walk("kappa", pm.Normal("drift", 0, 0.05), pm.HalfNormal("sigma", 0.05))


def student_levels(name, dims):
    return pm.StudentT(name, nu=4, mu=gompertz(), sigma=pm.Exponential("spread", 10), dims=dims)


def lasso_bends(name, dims):
    bends = pm.Laplace("bends", 0, pm.HalfNormal("penalty", 0.02), shape=labels("age").size - 2)
    return gompertz() + pt.concatenate([pt.zeros(2), bends.cumsum().cumsum()])


def penalised_spline(name, dims):
    age = labels("age")
    knots = np.pad(np.linspace(age[0], age[-1], 8), 3, mode="edge")
    basis = BSpline.design_matrix(age, knots, 3).toarray()
    steps = pm.HalfCauchy("roughness", 0.05) * pm.Normal("z", shape=basis.shape[1])
    return gompertz() + basis @ steps.cumsum()


def centred_process(name, dims):
    kernel = pm.HalfNormal("height", 0.1) ** 2 * pm.gp.cov.Matern32(1, pm.Gamma("reach", 5, 1))
    covariance = kernel(labels("age")[:, None]) + 1e-6 * np.eye(labels("age").size)
    return pm.MvNormal(name, gompertz(), covariance, dims=dims)


def zero_sum_levels(name, dims):
    return gompertz() + pm.ZeroSumNormal("departure", pm.HalfNormal("spread", 0.1), dims=dims)


def log_normal_loadings(name, dims):
    return pt.exp(pm.HalfNormal("variety", 0.5) * pm.Normal("z", dims=dims))


class NonCentredWalk(mz.Model):
    def log_rate(self):
        shocks = pm.HalfNormal("sigma", 0.05) * pm.Normal("z", dims="year")
        return levels() + (pm.Normal("drift", 0, 0.05) + shocks).cumsum()


class SparseYears(mz.Model):
    """Piironen and Vehtari's regularised horseshoe on a few bad years."""

    def log_rate(self):
        size = pm.HalfStudentT("tau", nu=3, sigma=0.01) * pm.HalfCauchy("local", 1, dims="year")
        shocks = pm.Normal("z", dims="year") * size / pt.sqrt(1 + (size / 0.1) ** 2)
        return levels() + pm.Normal("trend", 0, 0.05) * elapsed() + shocks


class SmoothYears(mz.Model):
    def log_rate(self):
        kernel = pm.Exponential("height", 10) ** 2 * pm.gp.cov.ExpQuad(1, pm.LogNormal("reach", 1.5, 0.4))
        process = pm.gp.HSGP(m=[20], c=2.5, cov_func=kernel).prior("f", X=elapsed()[:, None])
        return levels() + pm.Normal("trend", 0, 0.05) * elapsed() + process


class NoisyCells(mz.Model):
    def log_rate(self):
        noise = pm.HalfNormal("noise", 0.05) * pm.Normal("z", dims=("age", "year"))
        return levels() + common_walk() + noise


class CorrelatedLines(mz.Model):
    def log_rate(self):
        root = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.HalfNormal.dist([0.1, 0.01]))[0]
        own = root @ pm.Normal("z", shape=(2, labels("age").size))
        return (gompertz() + own[0])[:, None] + (pm.Normal("trend", 0, 0.05) + own[1])[:, None] * elapsed()


class RevertingYears(mz.Model):
    def log_rate(self):
        rho, sigma = pm.Uniform("rho", -1, 1), pm.HalfNormal("sigma", 0.05)
        series = pm.AR("series", rho, sigma, init_dist=pm.Normal.dist(0, 0.02), dims="year")
        return levels() + pm.Normal("trend", 0, 0.05) * elapsed() + series


class Makeham(mz.Model):
    def log_rate(self):
        return pt.log(pm.Exponential("accidents", 500) + pt.exp(gompertz()[:, None] + common_walk()))


class SoftBreak(mz.Model):
    def log_rate(self):
        after = pt.softplus(elapsed() - pm.Uniform("turn", 2, 17))
        return levels() + pm.Normal("trend", 0, 0.05) * elapsed() + pm.Laplace("change", 0, 0.02) * after


def _lee_carter(**priors):
    return lambda: mz.LeeCarter(priors=priors)


GRAPHS = {
    "student-levels": _lee_carter(alpha=student_levels),
    "lasso-bends": _lee_carter(alpha=lasso_bends),
    "penalised-spline": _lee_carter(alpha=penalised_spline),
    "centred-process": _lee_carter(alpha=centred_process),
    "zero-sum-levels": _lee_carter(alpha=zero_sum_levels),
    "log-normal-loadings": _lee_carter(beta=log_normal_loadings),
    "non-centred-walk": NonCentredWalk,
    "sparse-years": SparseYears,
    "smooth-years": SmoothYears,
    "noisy-cells": lambda: NoisyCells(likelihood="poisson"),
    "correlated-lines": CorrelatedLines,
    "reverting-years": RevertingYears,
    "makeham": Makeham,
    "soft-break": SoftBreak,
}
