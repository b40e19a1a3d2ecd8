"""M7 of Cairns et al. (2009): CBD with curvature and cohorts."""

from dataclasses import dataclass

from mortzoo.models.components.family import CohortTerm, FamilyModel, PeriodTerm, Term


@dataclass(frozen=True, kw_only=True)
class M7(FamilyModel):
    """log m(x, t) = kappa1(t) + (x − x̄) kappa2(t) + ((x − x̄)² − s²) kappa3(t) + gamma(t − x).

    The paper's model, for logit q, is likelihood="binomial".
    """

    def structure(self) -> list[Term]:
        return [
            PeriodTerm(),
            PeriodTerm(lambda x: x - x.mean()),
            PeriodTerm(lambda x: (x - x.mean()) ** 2 - x.var()),
            CohortTerm(degree=2),
        ]
