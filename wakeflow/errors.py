"""The errors that users see, and the scrubbing that keeps secrets out of them."""

import re

# Up to the last "@" before the path or query, as URL parsers read it: a password may hold one.
_URL_USER = re.compile(r"(?<=://)[^/\s@'\"]+@([^/?\s'\"]*@)?")
# A path may be typed with spaces. What follows it is then a query if it starts like one.
_URL_QUERY = re.compile(
    r"(://(?:[^\s?'\"]*|[^\n?'\"]{0,1000}(?=\?[\w.%-]+=)))\?[^\s'\"]*?(?=[:,.)]?(?:[\s'\"]|$))"
)


class WakeflowError(Exception):
    """A failure whose message is complete enough to show without a traceback."""


class InputError(WakeflowError, ValueError):
    """A file, array or setting that cannot be used. Trying again will not help."""


def redact(text: object) -> str:
    """Drop the user, password and query (where signatures live) from every URL in a text."""
    return _URL_QUERY.sub(r"\1", _URL_USER.sub("", str(text)))
