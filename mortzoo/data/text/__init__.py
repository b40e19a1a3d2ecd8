"""What a table's text means: its headers, labels, numbers and dates."""

from .account import Account
from .answers import Answers, how
from .headers import QUANTITIES, Meaning, Vocabulary
from .labels import Group, age_of, is_total, key, period_of, plain, year_of
from .sheets import SEARCHED_ROWS, find_header, from_sheet
from .table import Table, each, from_frame, listed
from .words import COMMON, MORTALITY, SEXES, UNKNOWN, synonyms
