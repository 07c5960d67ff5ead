"""Reads the project's one list of references, papers.toml, and formats its entries."""

from __future__ import annotations

import re
import tomllib
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

# What BibTeX calls the place where a work of each kind appeared.
_SOURCE_FIELDS = {
    "article": "journal",
    "book": "publisher",
    "inproceedings": "booktitle",
    "misc": "howpublished",
    "phdthesis": "school",
    "techreport": "institution",
}


class Paper(NamedTuple):
    """Holds one published work."""

    key: str
    kind: str  # a type of entry in BibTeX
    authors: Sequence[str]  # each as "Surname, Initials"
    year: int
    title: str
    source: str
    volume: str = ""
    pages: str = ""
    doi: str = ""
    url: str = ""

    @property
    def address(self) -> str:
        """Returns where the work can be found on the web, or an empty string."""
        return f"https://doi.org/{self.doi}" if self.doi else self.url

    def as_text(self) -> str:
        """Returns the entry for a list of references, without the address."""
        *others, last = self.authors
        authors = f"{', '.join(others)} and {last}" if others else last
        title = self.title if self.title.endswith("?") else f"{self.title}."
        place = ", ".join(filter(None, (self.source, self.volume, self.pages)))
        return f"{authors} ({self.year}). {title} {place}."

    def as_bibtex(self) -> str:
        """Returns the entry for BibTeX. Braces keep the capitals of its title."""
        fields = {
            "author": " and ".join(self.authors),
            "year": str(self.year),
            "title": f"{{{self.title}}}",
            _SOURCE_FIELDS[self.kind]: self.source,
            "volume": self.volume,
            "pages": self.pages.replace("-", "--"),
        }
        escaped = {name: re.sub("[&%#_]", r"\\\g<0>", text) for name, text in fields.items()}
        links = {"doi": self.doi, "url": self.url}
        lines = (f"  {name} = {{{text}}},\n" for name, text in (escaped | links).items() if text)
        return f"@{self.kind}{{{self.key},\n{''.join(lines)}}}"


@cache
def papers() -> dict[str, Paper]:
    """Returns every work that the project cites, by its key."""
    listed = tomllib.loads(Path(__file__).with_name("papers.toml").read_text("utf-8"))
    return {key: Paper(key, **fields) for key, fields in listed.items()}
