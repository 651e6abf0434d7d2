"""Read a YAML mapping strictly, within limits, and without quoting its text: it may hold secrets."""

import os
import re
from typing import Any

import yaml

from wakeflow.errors import InputError

MAX_BYTES = 2**20
MAX_DEPTH = 20
MAX_VALUES = 50_000

_VARIABLE = re.compile(r"\$(\$?)\{([A-Za-z_]\w*)(?::-([^}]*))?\}")
_PASTED_SPACES = re.compile(r"(?:^|(?<=[:-]))[ \xa0]+", re.MULTILINE)
_CORE = "tag:yaml.org,2002:"


def parse_mapping(text: str) -> dict[str, Any]:
    """A YAML document's mapping, with ``${NAME}`` and ``${NAME:-default}`` taken from the environment."""
    # Text pasted from a web page is indented with no-break spaces.
    text = _PASTED_SPACES.sub(lambda match: " " * len(match[0]), text)
    try:
        documents = [document for document in yaml.load_all(text, _Loader) if document is not None]
    except yaml.MarkedYAMLError as error:
        line = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        raise InputError(f"{line}{_plain_words(str(error.problem))}") from None
    except yaml.YAMLError:
        raise InputError("holds control characters, so it is not a YAML file") from None
    if len(documents) > 1:
        raise InputError("holds several YAML documents; remove the '---' between them")
    if documents and not isinstance(documents[0], dict):
        raise InputError("expected lines of 'key: value', as `wakeflow config` prints them")
    return documents[0] if documents else {}


def _plain_words(problem: str) -> str:
    if "'\\t'" in problem:
        return "indent with spaces, not tabs"
    if "'`'" in problem:
        return "remove the lines of backticks"
    if "escape" in problem:
        return "put text with backslashes in single quotes"
    if "undefined alias" in problem or "alphabetic" in problem:
        return "text that starts with * or & needs quotes, and an alias needs its anchor"
    return problem


def _refuse(problem: str, mark: Any) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=problem, problem_mark=mark)


class _Loader(yaml.SafeLoader):
    """Reads only decimal numbers as numbers: YAML 1.1 would read 010 as 8 and 12:30 as 750."""

    yaml_implicit_resolvers = {  # noqa: RUF012
        first: [
            entry
            for entry in entries
            if entry[0] not in (f"{_CORE}int", f"{_CORE}float", f"{_CORE}timestamp")
        ]
        for first, entries in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self._depth = 0
        self._values = 0
        self._extent: dict[yaml.Node, tuple[int, int]] = {}

    def compose_node(self, parent: Any, index: Any) -> Any:
        """Count each alias as all that it stands for, so that a small file cannot unfold into a huge one."""
        mark, is_alias = self.peek_event().start_mark, self.check_event(yaml.AliasEvent)
        values_before = self._values
        self._depth += 1
        self._check_limits(0, mark)
        node = super().compose_node(parent, index)
        assert node is not None
        if not is_alias:
            self._values += 1
            height = 1 + max((self._extent[child][1] for child in _children(node)), default=0)
            self._extent[node] = self._values - values_before, height
            _check_unique_keys(node)
        elif node in self._extent:
            self._values += self._extent[node][0]
        else:
            raise _refuse("an alias stands inside its own anchor", mark)
        self._depth -= 1
        self._check_limits(self._extent[node][1], mark)
        return node

    def _check_limits(self, height: int, mark: Any) -> None:
        if self._depth + height > MAX_DEPTH:
            raise _refuse(f"nested more than {MAX_DEPTH} levels deep", mark)
        if self._values > MAX_VALUES:
            raise _refuse(f"more than {MAX_VALUES:,} values, counting what aliases stand for", mark)

    def construct_object(self, node: Any, deep: bool = False) -> Any:
        try:
            return super().construct_object(node, deep)
        except (ValueError, LookupError, AttributeError):  # an explicit tag that does not fit its text
            raise _refuse("the value does not fit its tag", node.start_mark) from None


def _children(node: yaml.Node) -> list[yaml.Node]:
    if isinstance(node, yaml.MappingNode):
        return [child for pair in node.value for child in pair]
    return node.value if isinstance(node, yaml.SequenceNode) else []


def _check_unique_keys(node: yaml.Node) -> None:
    lines: dict[str, int] = {}
    for key, _ in node.value if isinstance(node, yaml.MappingNode) else ():
        if isinstance(key, yaml.ScalarNode) and key.tag != f"{_CORE}merge":
            if key.value in lines:
                raise _refuse(f"{key.value!r} was already set on line {lines[key.value]}", key.start_mark)
            lines[key.value] = key.start_mark.line + 1


def _text_with_variables(loader: _Loader, node: Any) -> str:
    def value(match: re.Match[str]) -> str:
        escaped, name, default = match.groups()
        if escaped:
            return match[0][1:]
        if default is None and name not in os.environ:
            raise _refuse(f"the environment variable {name} is not set", node.start_mark)
        return os.environ.get(name) or default or ""

    return _VARIABLE.sub(value, str(loader.construct_scalar(node)))


_Loader.add_constructor(f"{_CORE}str", _text_with_variables)
_Loader.add_implicit_resolver(f"{_CORE}int", re.compile(r"[-+]?(0|[1-9]\d{0,17})$"), list("-+0123456789"))
_Loader.add_implicit_resolver(
    f"{_CORE}float",
    re.compile(r"[-+]?((\d+\.\d*|\.\d+)([eE][-+]?\d+)?|\d+[eE][-+]\d+)$"),
    list("-+.0123456789"),
)


def parse_value(text: str) -> Any:
    """One value typed on the command line, read as it would be in the file."""
    try:
        value = yaml.load(text, _Loader)
    except yaml.YAMLError:
        return text
    is_structured = text.lstrip().startswith(("{", "["))
    return value if is_structured or isinstance(value, bool | int | float) else text
