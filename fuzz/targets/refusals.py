"""Tells an error that the package means from one that escaped it."""

import dis
from collections.abc import Iterator
from contextlib import contextmanager

from bamcafe_ext import DivergenceError


@contextmanager
def allowing_refusals() -> Iterator[None]:
    """NumPy raises ValueError too, so a refusal must also come from a `raise` statement of the package."""
    try:
        yield
    except (ValueError, TypeError, DivergenceError) as caught:
        error: BaseException = caught
        while error.__context__ and str(error).endswith(f" {error.__context__}"):  # only a name was put before it
            error = error.__context__
        trace = error.__traceback__
        while trace.tb_next:
            trace = trace.tb_next
        code = trace.tb_frame.f_code
        if "bamcafe_ext" not in code.co_filename or dis.opname[code.co_code[trace.tb_lasti]] != "RAISE_VARARGS":
            raise error from None
