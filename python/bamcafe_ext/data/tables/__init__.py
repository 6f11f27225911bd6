"""Reading records from the files that publishers and spreadsheets produce."""

from .calendars import standard_dates
from .reader import read_table

__all__ = ["read_table", "standard_dates"]
