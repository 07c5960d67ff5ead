"""Puts parameters into text: at `{name}`, or into the fields of a PEST template."""

from __future__ import annotations

import difflib
import re
from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import Any, cast

from dream_mpi.errors import suggest

TemplateValues = Mapping[str, object]  # numbers, lists of them for vectors, and any options

_PLACEHOLDER = re.compile(r"\{\{([^{}\n]+)\}\}|(?<!\$)\{([^{}\n]+)\}")
_PEST_HEADER = re.compile(r"[ \t]*[pj]tf[ \t]+(\S)[ \t]*(?:\r*\n|\r|$)", re.IGNORECASE)


class TemplateError(ValueError):
    """Reports a faulty template. The message says where the fault is, and what to do."""


class Template:
    """Fills the placeholders `{name}` and `{name:format}` in a text.

    Braces around anything but a known name stay as they are, so JSON and shell need no escapes.
    """

    def __init__(self, text: str, known: TemplateValues, literal: Collection[str] = ()) -> None:
        """Parses the text. `known` has an example value of the right kind for each name.

        The names in `literal` are meant as text, however much they look like a parameter.
        """
        self._texts, self._fields = [""], []
        position, line, checked = 0, 1, set()
        for found in _PLACEHOLDER.finditer(text):
            inside = found[1] or found[2]
            name, _, form = (inside, "", "") if inside in known else inside.partition(":")
            name = name.strip()
            self._texts[-1] += text[position : found.start()]
            line += text.count("\n", position, found.start())
            position = found.end()
            if name in known and found[2]:
                _check_format(name, form, known[name], line)
                self._fields.append((name, form))
                self._texts.append("")
            else:
                if found[2] and name not in literal and name not in checked:
                    _check_spelling(name, known, line)
                    checked.add(name)
                self._texts[-1] += found[0][1:-1] if name in known else found[0]
        self._texts[-1] += text[position:]
        self.names = {name for name, _ in self._fields}

    def fill(self, values: TemplateValues) -> str:
        formatted = (" ".join(_format_entries(values[name], form)) for name, form in self._fields)
        return self._texts[0] + "".join(map(str.__add__, formatted, self._texts[1:]))

    def words(self, values: TemplateValues) -> list[str]:
        """Returns the text as command arguments. A vector that stands alone gives one per entry."""
        if len(self._fields) == 1 and not any(self._texts):
            return _format_entries(values[self._fields[0][0]], self._fields[0][1])
        return [self.fill(values)]


def _format_entries(value: Any, form: str) -> list[str]:
    entries = value if isinstance(value, list) else [value]
    return [format(int(e) if form.endswith("d") and e == int(e) else e, form) for e in entries]


def _check_format(name: str, form: str, example: Any, line: int) -> None:
    try:
        if max(map(int, re.findall(r"\d+", form)), default=0) > 1000:
            raise ValueError
        _format_entries(example, form)
    except (ValueError, TypeError):
        raise TemplateError(
            f"line {line}: there is no format {form!r} for {name}. Write it like {{{name}:12.5e}}."
        ) from None


def _check_spelling(name: str, known: Collection[str], line: int) -> None:
    """Refuses a name in braces that looks like a misspelt parameter."""
    if re.fullmatch(r"\w+(\[\d+\])?", name):
        near = difflib.get_close_matches(name.lower(), [k.lower() for k in known], n=1, cutoff=0.8)
        if near or (name.endswith("]") and name.partition("[")[0] in known):
            raise TemplateError(
                f"line {line}: {{{name}}} is not a parameter. {suggest(name, known)} "
                f'If it is meant as text, set model.literal = ["{name}"].'
            )


class PestTemplate:
    """Fills each field of a PEST template, its two marks included, with as many digits as fit."""

    def __init__(self, text: str, mark: str, known: TemplateValues) -> None:
        if mark.isalnum():
            raise TemplateError(f"line 1: {mark!r} cannot mark parameters. Use a sign such as ~.")
        numbers = {name: None for name, value in known.items() if isinstance(value, int | float)}
        spellings = defaultdict(list)
        for name in numbers:
            spellings[name.lower()].append(name)
        pieces = text.split(mark)
        self._texts, self._fields = pieces[::2], []
        self.widths: dict[str, int] = {}  # each name's narrowest field, which decides its digits
        line = 2
        for number in range(1, len(pieces), 2):
            line += pieces[number - 1].count("\n")
            inside = pieces[number]
            if "\n" in inside or "\r" in inside or number == len(pieces) - 1:
                raise TemplateError(f"line {line} has an odd number of {mark}. Close the field.")
            name = inside.strip()
            same = [name] if name in numbers else spellings[name.lower()]
            if len(same) != 1:
                raise TemplateError(
                    f"line {line}: {name!r} is not a parameter. {suggest(name, numbers)}"
                )
            self._fields.append((same[0], len(inside) + 2))
            self.widths[same[0]] = min(self.widths.get(same[0], 99), len(inside) + 2)
        self.names = set(self.widths)

    def fill(self, values: TemplateValues) -> str:
        numbers = cast("Mapping[str, float]", values)  # __init__ refused fields of any other kind
        digits = {name: fit_number(numbers[name], self.widths[name]) for name in self.names}
        formatted = (digits[name].rjust(width) for name, width in self._fields)
        return self._texts[0] + "".join(map(str.__add__, formatted, self._texts[1:]))


def fit_number(value: float, width: int) -> str:
    """Formats a number with as many digits as fit in `width` characters.

    A real number keeps its decimal point: without one, a Fortran format would supply its own.
    """
    if len(text := repr(value)) <= width and (isinstance(value, int) or "." in text):
        return text
    for digits in range(min(width, 17), 0, -1) if isinstance(value, float) else ():
        for form in (f"#.{digits}g", f"#.{digits - 1}e"):
            text = re.sub(r"e\+?(-?)0*(?=\d)", r"e\1", format(value, form))  # 1e+05 to 1e5
            text = re.sub(r"^(-?)0(?=\.\d)", r"\1", text)  # 0.5 to .5
            if len(text) <= width and abs(float(text)) < float("inf"):
                return text
    raise TemplateError(f"{value!r} does not fit a field of {width} characters. Widen the field.")


def parse_template(
    text: str, known: TemplateValues, literal: Collection[str] = ()
) -> Template | PestTemplate:
    """Returns a `PestTemplate` if the text has a PEST header, and a `Template` otherwise."""
    if header := _PEST_HEADER.match(text):
        return PestTemplate(text[header.end() :], header[1], known)
    if re.match(r"\s*ptf\b", text, re.IGNORECASE):
        raise TemplateError('line 1 is not a PEST header. Write ptf and one sign, like "ptf ~".')
    return Template(text, known, literal)
