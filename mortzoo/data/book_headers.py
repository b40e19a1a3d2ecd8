"""The headers and entries of a book of policies, and the units that its headers state."""

import re
from itertools import product

from mortzoo.data.text import COMMON, plain, synonyms

_NAMES = COMMON | synonyms(
    birth="dateofbirth birthdate dob born birthday",
    amount="amounts sumassured suminsured faceamount facevalue benefit benefitamount deathbenefit pension "
    "pensionamount annuityamount",
    product="producttype policytype type",
    term="remainingterm termremaining outstandingterm policyterm contractterm coverterm termleft",
    deferred="deferral deferment deferredperiod deferralperiod defermentperiod",
    count="lives numberoflives numberofpolicies policycount",
    group="policygroup segment",
    population="popname",
    frequency="freq paymentfrequency payfrequency paymentsperyear paymentsayear",
    timing="paymenttiming",
    growth="growthrate escalation escalationrate indexation indexationrate increase annualincrease",
    guarantee="guaranteed guaranteeperiod guaranteedperiod guaranteeterm periodcertain certainperiod",
    premium="premiums levelpremium netpremium",
    premium_term="premiumterm premiumperiod premiumpayingterm",
    premium_frequency="premiumfrequency premiumfreq premiummode",
    second_age="secondage spouseage spousesage partnerage jointage age2 agey",
    second_birth="secondbirth seconddob spousedob spousesdob spousebirthdate spousedateofbirth partnerdob dob2",
    second_sex="secondsex spousesex spousessex spousegender partnersex partnergender sex2",
    survivor="survivorshare survivorpension survivorspension spousepension spousespension reversion continuation",
    joint="jointlife",
)
#: How many of each unit of time make a year.
_UNITS = synonyms(
    year="years yr yrs jahre jahren jaar jaren ans",
    quarter="quarters",
    month="months mth mths monate monaten mois maanden meses",
    week="weeks wks",
    day="days",
)
_PERIODS = synonyms(year="annual yearly annum pa", quarter="quarterly", month="monthly pcm pm", week="weekly")
_IN_A_YEAR = {"year": 1, "quarter": 4, "month": 12, "week": 52, "day": 365.25}
_CURRENCIES = ("", "eur", "usd", "gbp", "chf", "cad", "aud")


def _with_units(names: tuple[str, ...], units: list[str], ends: tuple[str, ...] = ("",)) -> dict[str, str]:
    words = [(word, name) for word, name in _NAMES.items() if name in names and len(word) > 1]
    return {
        header + end: name
        for (word, name), unit, end in product(words, units, ends)
        for header in (word + unit, unit + word)
    }


HEADERS = (
    _with_units(
        ("age", "second_age", "term", "deferred", "guarantee", "premium_term"),
        [joint + unit for joint, unit in product(("", "in"), _UNITS)],
    )
    | _with_units(
        ("amount", "premium"),
        ["", *_PERIODS, "perannum", *(f"per{unit}" for unit in _IN_A_YEAR)],
        _CURRENCIES,
    )
    | _with_units(("growth",), ["pa", "peryear", "perannum"])
    | _NAMES
)
#: Each spelling's product, with the column that a policy of that name must fill.
PRODUCTS = synonyms(
    insurance="assurance life lifeinsurance lifeassurance",
    term="terminsurance termassurance termlife levelterm",
    whole_life="wholelife wholeoflife wholelifeinsurance",
    annuity="annuities lifeannuity pension immediateannuity",
    temporary_annuity="temporaryannuity termannuity",
    deferred_annuity="deferredannuity deferredpension",
    endowment="endowmentinsurance endowmentassurance",
    pure_endowment="pureendowment",
)
FREQUENCIES = synonyms(
    **{
        "1": "annual annually yearly year a y",
        "2": "halfyearly semiannual semiannually h",
        "4": "quarterly quarter q",
        "12": "monthly month m",
        "26": "fortnightly",
        "52": "weekly week w",
    }
) | {times: times for times in ("3", "6", "13", "24", "365")}
TIMINGS = synonyms(advance="inadvance due start beginning", arrears="inarrears arrear inarrear end")
JOINT = synonyms(
    single="no n false 0 singlelife",
    joint="yes y true 1 jointlife firstdeath",
    last_survivor="lastsurvivor seconddeath lastdeath",
)


def in_a_year(header: object) -> float | None:
    """How many of the header's unit make a year, as 12 for "term (months)" or "monthly premium", if it has one."""
    words = header_words(header)
    for word in words:
        if unit := _UNITS.get(word) or _PERIODS.get(word):
            return _IN_A_YEAR[unit]
    # The words of a header may be run together.
    text = re.sub(f"({'|'.join(_CURRENCIES)})$", "", "".join(words))
    if text in HEADERS and text not in _NAMES:
        for word, unit in (_UNITS | _PERIODS).items():
            if text.startswith(word) or text.endswith(word):
                return _IN_A_YEAR[unit]
    return None


def header_words(header: object) -> list[str]:
    return re.findall(r"[^\W\d_]+", plain(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(header))))
