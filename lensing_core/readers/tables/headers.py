"""What a table's header says of each column: its name, its power and its unit."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from lensing_core.readers.tables.text import Table
from lensing_core.readers.units import plain_unit

MULTIPOLES = ("l", "ell", "ells", "ls", "multipole", "multipoles", "lbin", "leff", "elleff")
_WORD = re.compile(r"(?:[^\s\[(]|\[[^\]]*\]|\([^)]*\))+")
_BRACKETED = re.compile(r"\[([^\]]*)\]|\(([^)]*)\)")
_ARGUMENTS = ("l", "ell", "theta", "r")  # as in B(l), which is no unit
_UNIT = re.compile(
    r"(?:1/)?(?:(?:[umn]|mu|micro|milli)?k(?:elvin)?(?:cmb)?(?:\^?-?\d)?[*x/-]?"
    r"(?:sr|rad|arcmin|amin|')?(?:\^?\d)?|arcmin|arcsec|amin|asec|deg(?:rees?)?|rad(?:ians?)?|db"
    r"|[kmgt]?hz|cm-1|icm|1/cm|[mu]m|microns?)"
)
_UNIT_LINE = re.compile(r"(?i)\bunits?\s*[=:]\s*(\S.*)")
_ECSV_UNIT = re.compile(r"\{name: *([^,}]+), *unit: *([^,}]+)")  # as Astropy lists its columns
ROW_NUMBERS = "index"
NOT_A_VALUE = re.compile(rf"err|sigma|std|unc|unnamed|{ROW_NUMBERS}")
_SPELLINGS = {
    "ℓ": "l",
    "θ": "theta",
    "ν": "nu",
    "λ": "lambda",
    "κ": "kappa",
    "φ": "phi",
    "ϕ": "phi",
    "²": "^2",
    "**": "^",
    "squared": "^2",
}


@dataclass(frozen=True)
class Label:
    """`name` is in lower case, without marks. `unit` is as `plain_unit` spells it, or ""."""

    text: str
    name: str
    power: float = 1.0
    unit: str = ""

    @property
    def has_function(self) -> bool:
        """Whether it names a logarithm, an exponential or an inverse, which no reader undoes."""
        return bool(re.match(r"log|ln|exp|1/", self.name))


def _split_unit(text: str) -> tuple[str, str]:
    """The label without its unit, which is in brackets or follows an underscore."""
    for match in _BRACKETED.finditer(text):
        inside = match[1] or match[2] or ""
        is_suffix = not text[match.end() :].strip() and text[: match.start()].strip()
        is_operand = re.search(r"(?i)(sqrt|log|ln|log10|abs)$", text[: match.start()])
        is_formula = inside.lower().strip("\\") in _ARGUMENTS or re.search(r"(?i)l\+1|2pi", inside)
        if is_suffix and not is_operand and not is_formula:
            return text[: match.start()], plain_unit(inside)
    for match in re.finditer(r"[_ /]", text):
        if match.start() and _UNIT.fullmatch(unit := plain_unit(text[match.end() :])):
            return text[: match.start()], unit
    return text, ""


def parse_label(text: str) -> Label:
    name, unit = _split_unit(re.sub(r"^\d+:", "", text.strip(" \"'")))
    name = name.lower()
    for spelling, plain in _SPELLINGS.items():
        name = name.replace(spelling, plain)
    name = re.sub(r"\\(?:mathrm|rm|text)|[\s\\${}_|\"'\[\]()*]", "", name)
    power = 1.0
    if match := re.search(r"\^(-?[\d.]+)", name):
        name, power = name.replace(match[0], ""), float(match[1].rstrip(".") or 1)
    elif name.startswith("sqrt"):
        name, power = name.removeprefix("sqrt"), 0.5
    elif match := re.fullmatch(r"((?:b|beam|t|f|tf)(?:l|ell)?)(?:2|sq)(l|ell)?", name):
        name, power = match[1] + (match[2] or ""), 2.0
    return Label(text.strip(), name.replace("^", ""), power, unit)


def _words(line: str) -> list[str]:
    line = re.sub(r"(?i)^(columns?|cols?)\s*[:=]", "", line.lstrip(" \t#%!/")).strip()
    unbracketed = _BRACKETED.sub("", line)
    for delimiter in ";\t,|":
        if delimiter in unbracketed:
            cells = re.split(rf"\{delimiter}(?![^\[(]*[\])])", line)
            if delimiter in ",;" and not cells[0].strip(" \"'"):  # as a data frame is saved
                cells[0] = ROW_NUMBERS
            return [cell for cell in cells if cell.strip(" \"'")]
    words: list[str] = []
    for word in _WORD.findall(line):
        if words and (_BRACKETED.fullmatch(word) or word.lower() == "squared"):
            words[-1] += f" {word}"
        else:
            words.append(word)
    return words


def _units_below(lines: list[str], count: int) -> list[str]:
    """The units of `count` columns, if one of these lines lists them, as in an IPAC table."""
    for line in lines:
        line = line.lstrip("#%! ").strip()
        delimiter = next((mark for mark in "|;,\t" if mark in line), None)
        cells = line.removeprefix("|").removesuffix("|").split(delimiter)
        units = [plain_unit(cell.strip(" \"'")) for cell in cells]
        if len(units) <= count and any(map(_UNIT.fullmatch, units)) and not line[:1].isdigit():
            known = [unit if _UNIT.fullmatch(unit) else "" for unit in units]
            if len(units) == count or all(known):
                return known + [""] * (count - len(units))
    return [""] * count


def header_lines(table: Table, names_the_axis: Callable[[Label], bool]) -> Iterator[list[Label]]:
    """Yield the labels of each header line that names the table's axis, from the last one up."""
    by_name = dict(_ECSV_UNIT.findall(" ".join(table.header)))
    for number, line in reversed(list(enumerate(table.header))):
        labels = [parse_label(word) for word in _words(line)]
        if (
            len(labels) >= min(2, len(table.columns))
            and any(map(names_the_axis, labels))
            and "=" not in line
        ):
            below = _units_below(table.header[number + 1 :], len(labels))
            yield [
                replace(label, unit=label.unit or unit or plain_unit(by_name.get(label.text, "")))
                for label, unit in zip(labels, below, strict=True)
            ]


def labels_of(table: Table, names_the_axis: Callable[[Label], bool]) -> list[Label] | None:
    """Return a label for each column, if the header names them, or at least the first ones.

    A unit on a line of its own, such as "units = uK^2", goes to each other column without one.
    """
    width, unit = len(table.columns), stated_unit(table)
    for labels in header_lines(table, names_the_axis):
        if len(labels) == width or (len(labels) < width and names_the_axis(labels[0])):
            return [
                label if label.unit or names_the_axis(label) else replace(label, unit=unit)
                for label in labels + [Label("", "")] * (width - len(labels))
            ]
    return None


def stated_unit(table: Table) -> str:
    """Return the unit that a line such as "units = uK^2" gives to the whole table, or ""."""
    found = [match[1] for line in table.header if (match := _UNIT_LINE.search(line))]
    return plain_unit(found[-1]) if found else ""


def is_multipole(label: Label) -> bool:
    return label.name in MULTIPOLES


def is_band_power(label: Label) -> bool:
    """Return whether a column's name says that it holds ℓ(ℓ+1)/2π times a spectrum."""
    return bool(re.match(r"d(l|ell)?(n|noise)?([teqbp]x?[teqbp]?|pol)?$|(l|ell){2}\+1", label.name))
