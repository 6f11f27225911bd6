"""Wording shared by error messages and by the account of how a file was read."""

from collections.abc import Iterable
from difflib import get_close_matches

OUTSIDE_HINT = "If the line is not part of the table, leave it out with first_line= or last_line=."


def quoted(text: str, most: int = 50) -> str:
    """A piece of the file, shortened, with control characters escaped so that it is safe to print."""
    return repr(text if len(text) <= most else text[: most - 3] + "...")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(names: Iterable[str], most: int = 12) -> str:
    every = list(names)
    rest = f" and {len(every) - most:,} more" if len(every) > most else ""
    return ", ".join(map(quoted, every[:most])) + rest


def near_miss(word: str, choices: Iterable[str]) -> str:
    """A sentence that suggests the closest choice, or lists them all."""
    every = list(choices)
    by_lower_case = {choice.lower(): choice for choice in every}
    close = get_close_matches(word.lower(), by_lower_case, n=1)
    return f"Did you mean {quoted(by_lower_case[close[0]])}?" if close else f"Choose from {listed(every, 20)}."


class Reading:
    """What was inferred about a file, as sentences by topic."""

    def __init__(self) -> None:
        topics = ("format", "encoding", "layout", "times", "missing", "skipped")
        self._sentences: dict[str, list[str]] = {topic: [] for topic in topics}

    def add(self, topic: str, sentence: str) -> None:
        if sentence not in self._sentences[topic]:
            self._sentences[topic].append(sentence)

    def as_dict(self) -> dict[str, str]:
        return {topic: " ".join(sentences) for topic, sentences in self._sentences.items() if sentences}
