"""The age-period-cohort model: Currie (2006), and M3 of Cairns et al. (2009)."""

from dataclasses import dataclass

from mortzoo.models.components.family import AgeTerm, CohortTerm, FamilyModel, PeriodTerm, Term


@dataclass(frozen=True, kw_only=True)
class APC(FamilyModel):
    """log m(x, t) = alpha(x) + kappa(t) + gamma(t − x)."""

    def structure(self) -> list[Term]:
        return [AgeTerm(), PeriodTerm(), CohortTerm(degree=1)]
