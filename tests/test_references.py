"""The one list of references has all that the project cites, and nothing else."""

import re
import unicodedata

import yaml
from manual import REFRESH
from support import ROOT

import dream_mpi
from dream_mpi.references import papers

PAGE, HEADING = ROOT / "docs/references.md", "## The works that the project cites\n\n"
MONTHS = ("July", "September")


def plain(text):
    """Text on one line, without accents or the marks that begin a comment's lines."""
    text = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    return " ".join(re.sub(r"(?m)^\s*[#*>] ", "", text).split())


def surname(author):
    return plain(author).partition(",")[0].split()[-1]


TEXT = " ".join(
    plain(path.read_text())
    for pattern in ("*.md", "docs/*.md", "examples/**/*", "dream_mpi/**/*", "benchmarks/**/*.py")
    for path in ROOT.glob(pattern)
    if path.suffix in (".md", ".py", ".c", ".h", ".toml")
    and path not in (PAGE, ROOT / "dream_mpi/references/papers.toml")
    and "build" not in path.relative_to(ROOT).parts
)


def test_whatever_is_cited_is_listed():
    listed = {(surname(author), p.year) for p in papers().values() for author in p.authors}
    cited = re.findall(
        r"([A-Z][A-Za-z-]+)(?: et al\.)?(?:'s)?,? \(?((?:18|19|20)\d\d)[ab]?\b", TEXT
    )
    assert len(cited) > 100
    assert {(name, int(year)) for name, year in cited if name not in MONTHS} - listed == set()
    assert set(re.findall(r'"([a-z]{3,}(?:19|20)\d\d[ab]?)"', TEXT)) - papers().keys() == set()


def test_whatever_is_listed_is_cited():
    def is_cited(paper):
        in_words = rf"{surname(paper.authors[0])}[^()\d]{{0,60}}\(?{paper.year}"
        return f'"{paper.key}"' in TEXT or re.search(in_words, TEXT)

    assert [key for key, paper in papers().items() if not is_cited(paper)] == []


def test_the_page_shows_the_list():
    def entry(paper):
        address = f" <{paper.address.replace('<', '%3C').replace('>', '%3E')}>"
        return f"- {paper.as_text()}{address if paper.address else ''}\n"

    introduction = PAGE.read_text().partition(HEADING)[0]
    expected = introduction + HEADING + "".join(map(entry, papers().values()))
    if REFRESH:
        PAGE.write_text(expected)
    assert PAGE.read_text() == expected, "Run make docs-refresh."


def test_an_entry_for_bibtex():
    entry = papers()["vrugt2016"].as_bibtex()
    assert entry.startswith("@article{vrugt2016,\n  author = {Vrugt, J. A.},\n")
    assert r"journal = {Environmental Modelling \& Software}" in entry and "{273--316}" in entry


def test_the_citation_file_has_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == dream_mpi.__version__
