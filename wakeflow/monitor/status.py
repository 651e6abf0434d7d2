"""The status that each round of monitoring leaves, and the health check that reads it."""

import json
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from typing import Any

from wakeflow.config.load import Config
from wakeflow.errors import InputError
from wakeflow.io.storage import Store
from wakeflow.pipeline.summary import counted

_STATUS = "status.json"
_MISSED_ROUNDS = 3


@dataclass
class Status:
    started: datetime
    finished: datetime | None = None
    scenes_seen: int = 0
    """All that the sources list, new or not."""
    scenes_done: int = 0
    scenes_not_searched: int = 0
    """Of those done: all land, all no data, or outside the area."""
    scenes_waiting: int = 0
    """Still being copied."""
    ships: int = 0
    alerts_sent: int = 0
    """Deliveries: an alert that goes to the webhook and to the file counts twice."""
    alerts_unsent: int = 0
    errors: list[str] = field(default_factory=list)
    failures: dict[str, str] = field(default_factory=dict)
    """The cause, by source, of each scene that is still failed, in this round or since an earlier one."""
    given_up: dict[str, str] = field(default_factory=dict)
    """The same for STAC items that are tried no more."""

    @property
    def scenes_failed(self) -> int:
        return len(self.failures)

    @property
    def ok(self) -> bool:
        return not (self.errors or self.scenes_failed)

    def as_json(self) -> dict[str, Any]:
        fields = asdict(self).items()
        return {"ok": self.ok, "scenes_failed": self.scenes_failed} | {
            name: value.isoformat() if isinstance(value, datetime) else value for name, value in fields
        }

    def __str__(self) -> str:
        parts = [
            f"{counted(self.scenes_done, 'scene')} done",
            self.scenes_not_searched and f"nothing searched in {self.scenes_not_searched:,}",
            self.scenes_failed and f"{self.scenes_failed:,} failed",
            self.given_up and f"{len(self.given_up):,} given up on",
            self.scenes_waiting and f"{self.scenes_waiting:,} still being copied",
            counted(self.ships, "ship"),
            f"{counted(self.alerts_sent, 'alert')} sent",
            self.alerts_unsent and f"{self.alerts_unsent:,} to be sent again",
            self.errors and counted(len(self.errors), "error"),
        ]
        return "round over: " + ", ".join(str(part) for part in parts if part)


def state_store(config: Config) -> Store:
    if not config.out:
        raise InputError("a monitor's configuration needs 'out'")
    return Store(config.monitor.state or f"{config.out.rstrip('/')}/monitor", config.catalogue_options)


def write_status(config: Config, status: Status) -> None:
    state_store(config).put(_STATUS, json.dumps(status.as_json(), indent=2).encode() + b"\n")


def check_health(config: Config) -> tuple[bool, str]:
    """Whether the last round went well and was recent, and one line that says why."""
    store = state_store(config)
    try:
        status = json.loads(store.read(_STATUS))
        age_s = (datetime.now(UTC) - datetime.fromisoformat(status["finished"])).total_seconds()
        problems = status["errors"] + [f"{counted(status['scenes_failed'], 'scene')} failed"] * bool(
            status["scenes_failed"]
        )
        problems += list(status.get("failures", {}).values())[:1]
    except FileNotFoundError:
        return False, f"no round has finished yet: {store.name} has no {_STATUS}"
    except (ValueError, KeyError, TypeError):
        return False, f"{store.name}/{_STATUS} is damaged"
    if age_s > _MISSED_ROUNDS * config.monitor.interval_s:
        return (
            False,
            f"the last round finished {age_s:,.0f} s ago, over {_MISSED_ROUNDS} times monitor.interval_s",
        )
    if not status["ok"]:
        return False, f"the last round had trouble: {'; '.join(problems)}"
    return True, f"the last round went well, {age_s:,.0f} s ago"
