"""What every format is read into, before missing values and the order of rows are settled."""

from dataclasses import dataclass, field

import numpy as np


@dataclass
class Record:
    times: np.ndarray  # (row,), dates or floats
    columns: dict[str, np.ndarray]  # each (row,), floats
    lines: np.ndarray | None = None  # (row,), for formats that have lines
    prose: list[str] = field(default_factory=list)  # text that may declare a missing-value mark
    marks: dict[str, int] = field(default_factory=dict)  # how often each mark has been turned into NaN so far

    def count_mark(self, mark: str, count: int) -> None:
        if count:
            self.marks[mark] = self.marks.get(mark, 0) + int(count)
