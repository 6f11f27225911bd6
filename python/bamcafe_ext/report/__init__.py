"""Every figure and page. Importing this package alone does not import matplotlib."""

from bamcafe_ext.report.formatting import csv_text
from bamcafe_ext.report.page import Block, Facts, Picture, Report, Section, Slider, Table

__all__ = ["Block", "Facts", "Picture", "Report", "Section", "Slider", "Table", "csv_text"]
