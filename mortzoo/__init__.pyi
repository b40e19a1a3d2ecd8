from ._errors import InputError as InputError
from ._errors import MortzooWarning as MortzooWarning
from .data.reading import read as read
