"""The largest inputs that are read."""

from typing import NamedTuple


class Limit(NamedTuple):
    """A ceiling on one measure of a file."""

    most: int
    measure: str

    def check(self, amount: int) -> None:
        if amount > self.most:
            raise ValueError(
                f"The file has more than {self.most:,} {self.measure}, which is the limit. Save the part that you "
                "need as a smaller file, or load it with pandas or xarray and pass it to Observations."
            )


FILE_BYTES = Limit(200_000_000, "bytes")
UNPACKED_BYTES = Limit(200_000_000, "bytes once unpacked")
ROWS = Limit(2_000_000, "rows")
COLUMNS = Limit(10_000, "columns")
CELLS = Limit(20_000_000, "cells")
LINE_LENGTH = Limit(1_000_000, "characters in one line")
