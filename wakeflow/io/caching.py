"""A cache for what is fetched, which threads may ask for all at once."""

from collections.abc import Callable, Hashable
from concurrent.futures import Future
from functools import lru_cache, wraps
from typing import TypeVar

Key = TypeVar("Key", bound=Hashable)
Result = TypeVar("Result")


def fetched_once(maxsize: int) -> Callable[[Callable[[Key], Result]], Callable[[Key], Result]]:
    """Like ``lru_cache``, but a thread waits for a call that is under way, and shares its result or error."""

    def decorate(fetch: Callable[[Key], Result]) -> Callable[[Key], Result]:
        cached = lru_cache(maxsize)(fetch)
        under_way: dict[Key, Future[Result]] = {}

        @wraps(fetch)
        def shared(key: Key) -> Result:
            own: Future[Result] = Future()
            first = under_way.setdefault(key, own)
            if first is not own:
                return first.result()
            try:
                own.set_result(result := cached(key))
                return result
            except BaseException as error:
                own.set_exception(error)
                raise
            finally:
                del under_way[key]

        return shared

    return decorate
