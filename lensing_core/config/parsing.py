"""YAML as people write it."""

import re
from collections.abc import Iterator
from typing import Any

import yaml

from lensing_core.errors import InputError

LARGEST_NODES = 50_000  # with aliases expanded


class _Loader(yaml.SafeLoader):
    def construct_document(self, node: yaml.Node) -> Any:
        waiting = [node]
        for _ in range(LARGEST_NODES):
            if not waiting:
                return super().construct_document(node)
            waiting += _children(waiting.pop())
        raise yaml.YAMLError(f"it has more than {LARGEST_NODES} values, or refers to itself")


def _children(node: yaml.Node) -> Iterator[yaml.Node]:
    if isinstance(node, yaml.SequenceNode):
        yield from node.value
    elif isinstance(node, yaml.MappingNode):
        seen = set()
        for key, value in node.value:
            if str(key.value) in seen:
                raise yaml.MarkedYAMLError(
                    None, None, f"{key.value} is given twice", key.start_mark
                )
            seen.add(str(key.value))
            yield from (key, value)


# YAML 1.1 takes 1e-3 for text, 010 for eight, and 2:30.0 for 150.
_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"^[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), "-+.0123456789"
)
_Loader.add_constructor(
    "tag:yaml.org,2002:int",
    lambda loader, node: int(node.value) if re.fullmatch(r"[-+]?\d+", node.value) else node.value,
)


def _float(loader: Any, node: Any) -> Any:
    return node.value if ":" in node.value else loader.construct_yaml_float(node)


_Loader.add_constructor("tag:yaml.org,2002:float", _float)


def _indented_with_spaces(text: str) -> str:
    """YAML forbids tabs. One stands for a level, which is the least indent that has spaces."""
    level = min(map(len, re.findall(r"(?m)^ +(?=[^\s#])", text)), default=2)
    return re.sub(r"(?m)^[ \t]+", lambda indent: indent[0].expandtabs(level), text)


def _with_keys_as_text(content: Any) -> Any:
    """YAML takes a name such as 150 for a number, which no other spelling of it would match."""
    if isinstance(content, dict):
        return {str(key): _with_keys_as_text(value) for key, value in content.items()}
    return content


def parse(text: str, source: str) -> Any:
    """Return the content of a YAML `text`. An error names its `source`."""
    try:
        content = yaml.load(_indented_with_spaces(text), _Loader)
        if re.search(r"\\ud[89ab]", repr(content)):
            raise ValueError("it escapes half of a character; write the character itself")
        return _with_keys_as_text(content)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        hint = " Use spaces, not tabs." if "\t" in text else ""
        if re.search(r"\.\w+\[", text):
            hint += " Inside { } or [ ], a file name with brackets needs quotes."
        raise InputError(f"{source}{line}: {error.problem}.{hint}") from None
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise InputError(f"{source} is not usable YAML: {str(error).splitlines()[0]}") from None
