"""What a table's text means: its headers, labels, numbers and dates."""

from .answers import Answers, how
from .headers import COMMON, MORTALITY, SEARCHED_ROWS, Meaning, Vocabulary, find_header
from .labels import SEXES, UNKNOWN, age_of, is_total, key, plain, synonyms, year_of
from .table import Table, each, from_frame, from_sheet, listed
