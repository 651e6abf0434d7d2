"""Ship wakes in SAR scenes: heading and speed without AIS.

The names in ``__all__`` are the public interface. Each is imported on first use, so that
``import wakeflow`` stays quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from wakeflow._version import __version__
from wakeflow.errors import InputError, WakeflowError

if TYPE_CHECKING:
    from wakeflow.catalogue.read import open_catalogue
    from wakeflow.inversion.radon import RadonOperator
    from wakeflow.pipeline.run import run
    from wakeflow.pipeline.tasks import tile_tasks
    from wakeflow.scenes.dataset import open_scene
    from wakeflow.ships.detect import detect_ships
    from wakeflow.wakes.detect import detect_wake

_HOMES = {
    "RadonOperator": "inversion.radon",
    "detect_ships": "ships.detect",
    "detect_wake": "wakes.detect",
    "open_catalogue": "catalogue.read",
    "open_scene": "scenes.dataset",
    "run": "pipeline.run",
    "tile_tasks": "pipeline.tasks",
}

__all__ = [
    "InputError",
    "RadonOperator",
    "WakeflowError",
    "__version__",
    "detect_ships",
    "detect_wake",
    "open_catalogue",
    "open_scene",
    "run",
    "tile_tasks",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'wakeflow' has no attribute {name!r}")
    return getattr(import_module(f"wakeflow.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
