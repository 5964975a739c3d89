"""A part of a file, chosen after its name: `map.fits[PMASK]`, or `map.fits[2][Q,U]`.

A setting keeps the brackets in its path, so that they reach every reader, message and fingerprint.
"""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from lensing_core.errors import InputError

_BRACKETS = re.compile(r"(.+?)((?:\[[^\[\]]+\]){1,2})")


def _split(path: Path) -> tuple[Path, str]:
    match = _BRACKETS.fullmatch(path.name)
    if not match or os.path.lexists(path):  # a file may have brackets in its own name
        return path, ""
    return path.with_name(match[1]), match[2]


def file_of(path: Path) -> Path:
    """Return the file of a `path`, without any choice."""
    return _split(path)[0]


def choice_in(path: Path) -> list[list[str]]:
    """Return the names in each pair of brackets of a `path`."""
    groups = re.findall(r"\[([^\]]+)\]", _split(path)[1])
    return [[name.strip() for name in group.split(",")] for group in groups]


def chosen_like(path: Path, other: Path) -> Path:
    """Return `path` with the choice of `other`, unless it has one of its own."""
    return path if choice_in(path) else path.with_name(path.name + _split(other)[1])


def how_to_choose(path: Path, kind: str, names: Sequence[str], example: str = "") -> str:
    """Return the sentences that list the `names` of a file's parts of this `kind`.

    They show how to add one, the `example`, to its `path`.
    """
    named = f"{file_of(path).name}[{example or names[0]}]"
    return f'Its {kind}s are {", ".join(names)}. Choose after the file\'s name, as in "{named}".'


def positions(path: Path, wanted: Sequence[str], kind: str, names: Sequence[str]) -> list[int]:
    """Return where the `wanted` parts are among `names`. A number counts them from 1.

    An error names the file's `path`, and the `kind` of part.
    """
    known, found = [name.upper() for name in names], []
    for word in wanted:
        if word.upper() in known:
            found.append(known.index(word.upper()))
        elif word.isdecimal() and 1 <= int(word) <= len(names):
            found.append(int(word) - 1)
        else:
            listed = [name or str(number) for number, name in enumerate(names, 1)]
            advice = how_to_choose(path, kind, listed)
            raise InputError(f"{file_of(path)} has no {kind} {word}. {advice}")
    return found
