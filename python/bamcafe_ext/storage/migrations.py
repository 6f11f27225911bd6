"""Earlier formats of the saved forecaster, turned into today's."""

from typing import Any

import numpy as np

from bamcafe_ext.data.calendars import DAY

# In the order of the checksum.
DIMENSIONS_1 = {
    "record_time": ("row",),
    "record_values": ("row", "column"),
    "record_error_std": ("row", "column"),
    "state": ("member", "state_variable"),
    "lag_window": ("lag", "member", "variable"),
    "recent_positions": ("recent",),
    "recent_samples": ("recent", "trajectory", "variable"),
    "recent_mean": ("recent", "variable"),
    "centre": ("variable",),
    "spread": ("variable",),
    "observed_share": ("field", "site"),
    "weights": ("weight",),
    "residuals": ("residual", "lead", "variable"),
    "scaled": ("variable",),
    "training_loss": ("network", "epoch"),
    "validation_loss": ("network", "epoch"),
}


def from_version_1(old: dict[str, Any], arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    def taken(*names: str, prefix: str = "") -> dict[str, Any]:
        return {name: arrays[prefix + name] if prefix + name in arrays else old[name] for name in names}

    # It kept no zone. Stamps at midnight were local dates, and any others were in UTC.
    own = dict(old["clock"])
    if own["unit"]:
        times_of_day = np.sort(arrays["record_time"] % DAY)
        own["stamps"] = "instants" if times_of_day.any() else "days"
        own |= {"unit": "month" if own["day"] else "day", "time_of_day": int(times_of_day[len(times_of_day) // 2])}
    record = taken("time", "values", "error_std", "operator", "error_correlation", prefix="record_")
    recent = taken("positions", "samples", "mean", prefix="recent_")
    network = taken("recipe", "layout", "leads", "networks", "components", "centre", "spread", "observed_share")
    variables = len(arrays["centre"])
    network["warp"] = {"power": np.ones(variables)} | dict.fromkeys(("low", "shift", "top"), np.zeros(variables))
    network["drivers"] = dict.fromkeys(("low", "high", "centre", "spread"), np.empty(0))
    return {
        **taken("variables", "step", "components"),
        "notes": old["source"],
        "asked": {"source": "network", "recipe": old["recipe"]},
        "present": {
            **taken("model", "settings", "cycles", "state", "lag_window"),
            "record": record | {"clock": own},
            "steps": old["grid"] | {"clock": own | {"day": None} | old["grid"]["clock"]},
            "recent": recent | {"kind": old["layout"]["inputs"], "length": old["layout"]["window"]},
        },
        "source": {
            "kind": "network",
            "size": 1000,
            **network,
            **taken("weights", "residuals", "scaled", *list(DIMENSIONS_1)[-2:]),
        },
    }
