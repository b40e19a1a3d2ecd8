"""Cairns, Blake and Dowd (2006), for ages from about 50."""

from dataclasses import dataclass

from mortzoo.models.components.family import FamilyModel, PeriodTerm, Term


@dataclass(frozen=True, kw_only=True)
class CBD(FamilyModel):
    """log m(x, t) = kappa1(t) + (x − x̄) kappa2(t): a line in age each year.

    The paper's model, for logit q, is likelihood="binomial".
    """

    def structure(self) -> list[Term]:
        return [PeriodTerm(), PeriodTerm(lambda x: x - x.mean())]
