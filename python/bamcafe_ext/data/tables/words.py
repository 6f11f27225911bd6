"""The words that tables use for months and for time columns, in the main European languages."""

import re
import unicodedata
from functools import lru_cache

_MONTHS = (
    "january januar janner janvier enero janeiro gennaio januari",
    "february februar fevrier febrero fevereiro febbraio februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maio maggio mei maj",
    "june juni juin junio junho giugno",
    "july juli juillet julio julho luglio",
    "august aout agosto augustus",
    "september septembre septiembre setembro settembre",
    "october oktober octobre octubre outubro ottobre",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dezembro dicembre",
)
_RUNNING_SEASONS = "djf jfm fma mam amj mjj jja jas aso son ond ndj"
_ROLES = {
    "year": "year years yr yrs yyyy yy jahr annee ano anio anno jaar 年",
    "month": "month months mon mo mm mth mnth monat mois mes mese maand 月",
    "quarter": "quarter qtr quartal trimestre",
    "week": "week wk woche semaine semana",
    "season": "season seas",
    "day": "day days dy dd da tag jour dia giorno dag 日",
    "day of year": "doy dayofyear yday jday",
    "hour": "hour hours hr hh stunde heure",
    "minute": "minute minutes min mn mi",
    "second": "second seconds sec ss",
    "date": "date dates datum fecha datetime yyyymm yyyymmdd yearmonth 日付 日期 дата",
    "decimal year": "decimalyear decimaldate decyear yearfrac fractionalyear",
    "time": "time times timestamp validtime zeit temps tiempo tempo tijd period",
    "step": "step timestep",
}
_ROLE_OF = {word: role for role, words in _ROLES.items() for word in words.split()}


def _abbreviations() -> dict[str, int]:
    months: dict[str, set[int]] = {}
    for number, names in enumerate(_MONTHS, start=1):
        for name in names.split():
            for length in range(3, len(name) + 1):
                months.setdefault(name[:length], set()).add(number)
    return {start: min(numbers) for start, numbers in months.items() if len(numbers) == 1}


_MONTH_OF = _abbreviations()


def _plain(word: str) -> str:
    """Lower case without accents."""
    return "".join(c for c in unicodedata.normalize("NFKD", word.lower()) if not unicodedata.combining(c))


@lru_cache(maxsize=1024)
def month_number(word: str) -> int | None:
    return _MONTH_OF.get(_plain(word).rstrip("."))


def season_centre(word: str) -> int | None:
    """The middle month of a three-month mean such as DJF."""
    seasons = _RUNNING_SEASONS.split()
    return seasons.index(word.lower()) + 1 if word.lower() in seasons else None


def time_role(name: str) -> str | None:
    """Which part of a time a column's name announces, if any."""
    bare = re.split(r"[(\[]", name[:100])[0].strip()
    if bare == "t":  # a capital T is usually a temperature
        return "step"
    words = re.findall(r"[^\W_]+", _plain(bare))
    if role := _ROLE_OF.get("".join(words)):
        return role
    return words[0] if words[:1] in (["date"], ["time"]) else None
