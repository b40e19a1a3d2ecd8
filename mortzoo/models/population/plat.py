"""Plat (2009): Lee-Carter's age pattern with CBD's indices and cohorts."""

from dataclasses import dataclass

from mortzoo._errors import require_count
from mortzoo.models.components.family import AgeTerm, CohortTerm, FamilyModel, PeriodTerm, Term


@dataclass(frozen=True, kw_only=True)
class Plat(FamilyModel):
    """log m(x, t) = alpha(x) + kappa1(t) + (x̄ − x) kappa2(t) + (x̄ − x)⁺ kappa3(t) + gamma(t − x).

    `terms=2` drops kappa3, as the paper suggests when only older ages are fitted.
    """

    terms: int = 3

    def structure(self) -> list[Term]:
        require_count("terms", self.terms, 2, 3)
        periods = [
            PeriodTerm(),
            PeriodTerm(lambda x: x.mean() - x),
            PeriodTerm(lambda x: (x.mean() - x).clip(min=0)),
        ]
        return [AgeTerm(), *periods[: self.terms], CohortTerm(degree=2)]
