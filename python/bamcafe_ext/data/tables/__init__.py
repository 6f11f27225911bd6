"""Reading records from the files that publishers and spreadsheets produce."""

from .reader import PANDAS_KEYWORDS, read_file, read_table
from .reading import Choices
from .refusals import OverridableError, RepeatedTimeError

__all__ = ["PANDAS_KEYWORDS", "Choices", "OverridableError", "RepeatedTimeError", "read_file", "read_table"]
