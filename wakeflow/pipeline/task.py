"""The unit of work that a scene's routine hands to the dispatcher."""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field
from typing import Any

from distributed import Future


@dataclass(eq=False)
class Task:
    """``call`` of the results of ``inputs``.

    An input is submitted when first needed. Its result stays on the cluster while its Task is referred to.
    """

    name: str
    call: Callable[..., Any]
    inputs: Sequence["Task"] = ()
    on_client: bool = False
    split: Callable[[], list["Task"]] | None = None
    """Smaller tasks that do the same work, to narrow down what kills a worker."""
    if_fatal: "Task | None" = None
    """What to do instead if this task is what kills workers."""
    on_done: Callable[[], None] | None = None
    future: Future | None = field(default=None, repr=False)


Routine = Generator[list[Task], list[Any], None]
