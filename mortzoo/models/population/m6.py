"""M6 of Cairns et al. (2009): CBD with cohorts."""

from dataclasses import dataclass

from mortzoo.models.components.family import CohortTerm, FamilyModel, PeriodTerm, Term


@dataclass(frozen=True, kw_only=True)
class M6(FamilyModel):
    """log m(x, t) = kappa1(t) + (x − x̄) kappa2(t) + gamma(t − x).

    The paper's model, for logit q, is likelihood="binomial".
    """

    def structure(self) -> list[Term]:
        return [PeriodTerm(), PeriodTerm(lambda x: x - x.mean()), CohortTerm(degree=1)]
