"""The smoother: against DAPPER, and in the paper's localised set-up."""

from functools import partial
from typing import Any

import numpy as np

from speed.agreement import STANDARD_ERRORS, series_distance
from speed.measure import Contender, Options, Result, call, check, megabytes, new_process, race, timed
from speed.setups import LAG, paper_record, paper_smoother, sakov_oke_record, sakov_oke_smoother

_CASES = (("sqrt", 24), ("sqrt", 300), ("perturbed", 300))
_INFLATION = 1.02
_SETTLED = 40  # rows after which the start is forgotten
_PAPER_ROWS = 8000
_PAPER_RMSE = {"unobserved": 0.67, "observed": 0.37}  # of the smoothed mean, in an independent implementation
_PAPER_TOLERANCE = 0.05  # about five standard errors of a mean over those rows


def sakov_oke(options: Options) -> Result:
    rows = options.size(2000, 200)
    _, truth, seen = sakov_oke_record(rows)
    races, checks = {}, []
    with new_process() as process:

        def dapper(method: str, members: int, rows: int) -> Any:
            given = (truth.values[0], seen.values[1 : rows + 1], method, members, LAG, _INFLATION)
            return process.submit(call, "speed.peers.dapper_enks:smooth", *given).result()

        for method, members in _CASES:
            some = rows if members < 100 else options.size(300, 150)
            ours, theirs = (
                sakov_oke_smoother(rows, members, method=method, inflation=_INFLATION),
                partial(dapper, method),
            )
            note = f"{some:,} cycles" if some < rows else ""
            contenders = {
                "BAMCAFE": Contender(partial(ours, threads=options.threads)),
                "BAMCAFE, one thread": Contender(partial(ours, threads=1), warm_up=lambda: None),
                "DAPPER": Contender(partial(theirs, members, some), partial(theirs, members, 20), rows / some, note),
            }
            races[f"{method}-{members}"] = race(contenders, options)
            scored = slice(_SETTLED, some - LAG)
            for stage, mean in zip(("filtered", "smoothed"), contenders["DAPPER"].output, strict=True):
                means = (mean, contenders["BAMCAFE"].output[f"{stage}_mean"].values)
                errors = [np.sqrt(np.square(m[scored] - truth.values[1:][scored]).mean(axis=1)) for m in means]
                what = f"Smoother, {method}, {members} members: {stage} RMSE {errors[1].mean():.3f}"
                what += f" against DAPPER's {errors[0].mean():.3f}, in standard errors"
                checks.append(check(what, series_distance(*errors), STANDARD_ERRORS))
    return {"races": races, "checks": checks}


def localised(options: Options) -> Result:
    rows = options.size(_PAPER_ROWS, 200)
    seconds, result = timed(paper_smoother(rows, threads=options.threads))
    peak = megabytes("VmHWM")
    squared = np.square(result["smoothed_mean"].values - paper_record(rows)[0].values[:, :40])
    checks = []
    for first, (kind, expected) in enumerate(_PAPER_RMSE.items()):
        rmse = np.sqrt(squared[:, first::2].mean())
        what = f"Localised smoother: RMSE of {kind} u, {rmse:.3f}, against {expected}"
        checks.append(check(what, abs(rmse - expected), _PAPER_TOLERANCE * np.sqrt(_PAPER_ROWS / rows)))
    return {"races": {"localised": {"BAMCAFE": {"seconds": seconds, "note": ""}}}, "megabytes": peak, "checks": checks}
