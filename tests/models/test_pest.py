"""Templates and instruction files: the right text or numbers, or a clear error."""

import json
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import public_data

from dream_mpi.models.external.instructions import InstructionError, Instructions
from dream_mpi.models.external.templates import Template, TemplateError, fit_number, parse_template
from dream_mpi.text import read_text

VALUES = {
    "k": 0.25,
    "n": 3,
    "v": [1.5, 2.0],
    "v[0]": 1.5,
    "v[1]": 2.0,
    "Depth": 1 / 3,
    "site": "a b",
}
FLOATS = st.floats(allow_nan=False, allow_infinity=False)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("k={k} n={n}\r\n{v};{v[1]} {site}", "k=0.25 n=3\r\n1.5 2.0;2.0 a b"),
        ("{Depth:10.3e}|{v:5.2f}|{n:03d}", " 3.333e-01| 1.50  2.00|003"),
        ('{"k": {k}, "inner": {"n": {n}}}', '{"k": 0.25, "inner": {"n": 3}}'),
        ("${k} {{k}} {print} {{other}} {", "${k} {k} {print} {{other}} {"),
        ("ptf ~\r\na ~ K   ~ ~depth  ~\r\n~n~~depth~", "a    0.25   .333333\r\n  3.333333"),
    ],
)
def test_templates(text, expected):
    assert parse_template(text, VALUES).fill(VALUES) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\n{depth}", "line 2: {depth} is not a parameter. Did you mean 'Depth'"),
        ("{k:z!}", "no format"),
        ("ptf ~\n\n~ k ~ ~ n\n~", "line 3 has an odd number"),
        ("ptf ~\n~ kk ~", "line 2: 'kk' is not a parameter"),
        ("ptf\n~ k ~", "not a PEST header"),
    ],
)
def test_a_flawed_template_is_refused(text, message):
    with pytest.raises(TemplateError, match=re.escape(message)):
        parse_template(text, VALUES)


@given(FLOATS)
def test_a_placeholder_keeps_every_digit(x):
    assert json.loads(Template("[{k}]", VALUES).fill({"k": x})) == [x]


@given(FLOATS.filter(lambda x: abs(x) < 1e300), st.integers(8, 25))
def test_a_field_holds_as_many_digits_as_fit(x, width):
    text = fit_number(x, width)
    assert len(text) <= width and "." in text
    sure = width - 7  # beside a sign, a point and the longest exponent
    assert abs(float(text) - x) <= abs(float(f"{x:.{sure - 1}e}") - x)


def test_numbers_are_squeezed_or_refused():
    assert [fit_number(x, 6) for x in (-0.123456, 1.23456e-5, 98765.43, 7e20)] == [
        "-.1235",
        "1.2e-5",
        "98765.",
        "7.0e20",
    ]
    with pytest.raises(TemplateError, match="Widen"):
        fit_number(-1.5e-100, 6)


@settings(max_examples=600)
@given(st.sampled_from(["", "ptf ~\n", "ptf }\n"]), st.text("{}~kv[0]:.9df$ \n", max_size=25))
def test_any_template_gives_text_or_a_template_error(header, text):
    try:
        filled = parse_template(header + text, VALUES).fill(VALUES)
    except TemplateError as error:
        assert str(error).endswith((".", "?"))
    else:
        assert filled.count("\n") == text.count("\n") and (not header or len(filled) == len(text))


@pytest.mark.parametrize(
    ("instructions", "output", "expected"),
    [
        ("l2 w w !a! w !b!", "title\nx y 1.5 2D1", [1.5, 20]),
        ("l1 w !a!", "  1 2", [1]),
        ("@T =@ @day@ !a!\n@T =@ !b!", "T = hour 1\nT = day 2\nT = 3", [2, 3]),
        ("l1 @(@ !a! @)@ !dum!\n& !b!", "f(1.5) text 7", [1.5, 7]),
        ("l1 t3 !a! (b)8:12 [c]13:14", "1234 -12.75 99", [4, -12.75, 99]),
        ("l1 w !a!", "1,2 3", [3]),
        ("l1 !a.1! !b.x!", "1,2", [1, 2]),
        ("l1 @h =@ !a!\nl1 !b!", "title\nx = 1\nh = 2\n3", [2, 3]),
        ("l2 @h@ !a!", "h 1\nx\nh 3\nh 4", [4]),
        ("l2 @h@ !a!", "h 1\nx\nh 3\nx", [3]),
        ("L1 (A)1:9", "     5.0-100", [5e-100]),
    ],
)
def test_instructions(instructions, output, expected):
    assert Instructions(f"pif @\n{instructions}").read(output) == expected


@pytest.mark.parametrize(
    ("instructions", "output", "message"),
    [
        ("!a!", "1", "line 2 must begin"),
        ("l1 [a]5:2", "1", "line 2: '[a]5:2' is not an instruction"),
        ("l1 @x !a!", "1", "unclosed"),
        ("l1", "1", "no observation"),
        ("l3 !a!", "1\n2\n", "too few lines"),
        ("@end@ !a!", "1", "no further 'end'"),
        ("l1 !a! @x@ !b!", "1\n2 x 3", "line 1 has no 'x'"),
        ("l1 !a! !b!", "1", "line 1 has no 'b'"),
        ("l1 !a!", "*****", "'*****', for a, is not a number"),
        ("l1 [a]1:5", "1 234", "not a number"),
        ("l1 [a]5:9", "1", "not a number"),
        ("l1 (a)1:2", "    1", "has no 'a'"),
    ],
)
def test_what_does_not_fit_the_instructions_is_named(instructions, output, message):
    with pytest.raises(InstructionError, match=re.escape(message)):
        Instructions(f"pif @\n{instructions}").read(output)


def test_instructions_that_need_w_to_stop_at_commas_work_with_a_warning():
    parsed = Instructions("jif @\nl1 w !a!")
    assert parsed.read("1 2") == [2] and parsed.warning is None
    assert parsed.read("1,2") == [2] and "stops at commas" in parsed.warning


def test_a_near_miss_can_be_meant_as_text():
    with pytest.raises(TemplateError, match=re.escape('model.literal = ["depth"]')):
        parse_template("{depth} {k}", VALUES)
    assert parse_template("{depth} {k}", VALUES, ["depth"]).fill(VALUES) == "{depth} 0.25"


@given(
    st.lists(st.tuples(FLOATS, st.sampled_from("![("), st.integers(0, 2)), min_size=1, max_size=8)
)
def test_numbers_come_back_however_they_are_pointed_at(entries):
    lines, items = [""], ["pif @\nl1"]
    for number, (x, kind, down) in enumerate(entries):
        lines += [""] * down
        items += [f"\nl{down}"] * bool(down)
        first = len(lines[-1]) + 4
        lines[-1] += f" x={x!r}" if kind != "(" else f"   {x!r}"
        span = f"{first}:{len(lines[-1])}"
        items.append(
            {"!": f"@=@ !o{number}!", "[": f"[o{number}]{span}", "(": f"(o{number}){span}"}[kind]
        )
    assert Instructions(" ".join(items)).read("\n".join(lines)) == [x for x, *_ in entries]


ITEMS = [
    "l1",
    "l2",
    "\n",
    "&",
    "w",
    "t2",
    "t9",
    "@",
    "@1@",
    "@ @",
    "!a!",
    "!dum!",
    "[b]1:3",
    "(c)2:6",
    "l0",
    "!",
]


@pytest.mark.slow
@settings(max_examples=1500)
@given(st.lists(st.sampled_from(ITEMS), max_size=7), st.text("12.e-x, \n", max_size=20))
def test_any_instructions_and_output_give_numbers_or_an_instruction_error(items, output):
    try:
        instructions = Instructions("pif @\nl1 " + " ".join(items))
        assert len(instructions.read(output)) == len(instructions.names)
    except InstructionError as error:
        assert str(error).endswith(".")


def pest_file(name):
    return read_text(public_data(f"pest/{name}"))


def test_the_instruction_files_of_pestpp():
    def read(instructions, output):
        parsed = Instructions(pest_file(instructions))
        return dict(zip(parsed.names, parsed.read(pest_file(output)), strict=True))

    rows = map(str.split, pest_file("tplins_test_1/out1.dat.obf").strip().splitlines())
    expected = {name: float(value) for name, value in rows} | {"dummy_obs": 123456789.987654321}
    for name, dropped in (("out1", ()), ("out1dum", ("h01_03", "h01_07", "dummy_obs"))):
        found = read(f"tplins_test_1/{name}.dat.ins", "tplins_test_1/out1_copy.dat")
        assert found == pytest.approx(
            {k: v for k, v in expected.items() if k not in dropped}, rel=1e-6
        )

    lines = pest_file("tplins_test_1/AOC_obs.txt").replace("%", "").strip().splitlines()[1:]
    found = read("tplins_test_1/AOC_obs.txt.ins", "tplins_test_1/AOC_obs.txt")
    assert list(found.values()) == [float(cell) for line in lines for cell in line.split()[1:12]]
    for name in ("heads", "sfr"):
        table = np.loadtxt(public_data(f"pest/mf6_freyberg/{name}.csv"), delimiter=",", skiprows=1)
        found = read(f"mf6_freyberg/{name}.csv.ins", f"mf6_freyberg/{name}.csv")
        assert list(found.values()) == table[:, 1:].ravel().tolist()


@pytest.mark.parametrize("name", ["rch", "wel"])
def test_the_templates_of_modflow_give_back_its_input_files(name):
    template, written = (pest_file(f"mf6_freyberg/freyberg6.{name}{end}") for end in (".tpl", ""))
    fields = re.sub(r"~\s*(\S+?)\s*~", r"~\1", template).split()[2:]
    values = {f[1:]: float(w) for f, w in zip(fields, written.split(), strict=True) if f[0] == "~"}
    filled = parse_template(template, values).fill(values)
    for ours, theirs in zip(filled.split(), written.split(), strict=True):
        assert ours == theirs or float(ours) == float(theirs)
    assert list(map(len, filled.splitlines())) == list(map(len, template.splitlines()[1:]))


def test_a_repeated_parameter_has_the_digits_of_its_narrowest_field():
    values = {f"k_{number:02d}": number / 7 for number in range(1, 11)}
    cells = (
        parse_template(pest_file("tplins_test_1/hk_Layer_1.ref.tpl"), values).fill(values).split()
    )
    assert (
        cells[0] == ".1428571428571" and cells[3] == ".57143" and cells[9] == cells[10] == "1.4286"
    )
