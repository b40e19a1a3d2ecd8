"""Renshaw and Haberman (2006), with the extra constraint of Hunt and Villegas (2015)."""

from dataclasses import dataclass

from mortzoo._errors import require_choice
from mortzoo.models.components.family import AgeTerm, CohortTerm, FamilyModel, PeriodTerm, Term


@dataclass(frozen=True, kw_only=True)
class RenshawHaberman(FamilyModel):
    """log m(x, t) = alpha(x) + beta(x) kappa(t) + gamma(t − x): Lee-Carter with cohorts.

    `cohort_loading="free"` multiplies gamma by its own cohort_beta(x), as the 2006 paper does.
    """

    cohort_loading: str = "equal"

    def structure(self) -> list[Term]:
        require_choice("cohort_loading", self.cohort_loading, ("equal", "free"))
        # While kappa is nearly a line, the data can hardly tell its slope from a trend in gamma.
        # Allowing gamma none is a real restriction, and the one that identifies the model.
        cohorts = CohortTerm("free" if self.cohort_loading == "free" else 1, degree=1)
        return [AgeTerm(), PeriodTerm("free"), cohorts]
