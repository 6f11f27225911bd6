"""The attributes that say how a result was made."""

import json
from typing import Any

VERSION = "0.1.0"
CONVENTIONS = "CF-1.11"


def attributes(**settings: Any) -> dict[str, Any]:
    """The version and the settings, as the numbers and text that NetCDF can hold."""

    def writable(value: Any) -> Any:
        if isinstance(value, str | int | float) and not isinstance(value, bool):
            return value
        return "none" if value is None else json.dumps(value, default=str)

    return {"Conventions": CONVENTIONS, "version": VERSION} | {key: writable(each) for key, each in settings.items()}
