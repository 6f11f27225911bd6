"""A self-contained HTML page of results, and CSV text that is safe to open in a spreadsheet."""

from bamcafe_ext.report.page import Facts, Picture, Report, Section, Table
from bamcafe_ext.report.spreadsheet import csv_text

__all__ = ["Facts", "Picture", "Report", "Section", "Table", "csv_text"]
