"""Settings from the keywords of a public function."""

from collections.abc import Mapping
from typing import Any, TypeVar

from pydantic import ValidationError

from wakeflow.errors import InputError
from wakeflow.options.template import explain
from wakeflow.settings import Settings

_Model = TypeVar("_Model", bound=Settings)


def from_keywords(model: type[_Model], keywords: Mapping[str, Any]) -> _Model:
    """A mistake is refused in the same words as in a configuration file."""
    try:
        return model.model_validate(keywords)
    except ValidationError as error:
        raise InputError(explain(error, model)) from None
