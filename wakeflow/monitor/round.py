"""One round of monitoring: list, process what is new, send alerts, leave a status."""

import json
import logging
import time
from datetime import UTC, datetime
from functools import partial
from typing import Any

from distributed import Client

from wakeflow.catalogue.schema import DONE
from wakeflow.catalogue.write import CatalogueWriter
from wakeflow.config.load import Config
from wakeflow.errors import InputError
from wakeflow.monitor.outbox import Outbox
from wakeflow.monitor.status import Status, state_store, write_status
from wakeflow.monitor.watch import Watch
from wakeflow.pipeline.run import run
from wakeflow.pipeline.summary import describe_error
from wakeflow.scenes.sources.expand import Source

_log = logging.getLogger("wakeflow")

_STATE = "state.json"


def run_round(config: Config, client: Client | None = None) -> Status:
    """Do one round. What goes wrong with a source, a scene or a receiver is in the status, not raised.

    A round starts from what the last one saved, so a cron job and a long-lived process behave alike.
    """
    if not (config.sources and config.out):
        raise InputError("a monitor's configuration needs 'sources' and 'out'")
    status = Status(started=datetime.now(UTC))
    monitor = _Round(config, status)
    for step in (partial(monitor.process, client), monitor.alert):
        try:
            step()
        except Exception as error:  # The scenes that were committed still get their alerts, and a status.
            status.errors.append(describe_error(error))
    status.failures, status.given_up = monitor.watch.failures()
    status.finished = datetime.now(UTC)
    for message in status.errors:
        _log.error("%s", message)
    write_status(config, status)
    _log.info("%s", status, extra={"fields": status.as_json()})
    return status


class _Round:
    def __init__(self, config: Config, status: Status) -> None:
        self._config, self._status = config, status
        self._writer = CatalogueWriter(str(config.out), config.catalogue_options)
        self._store = state_store(config)
        state = self._load()
        self.watch = Watch(config, state.get("watch", {}))
        self._outbox = Outbox(config, self._writer, self._store, state.get("outbox"))

    def process(self, client: Client | None) -> None:
        done = {key: state.source for key, state in self._writer.finished().items() if state.status == DONE}
        plan = self.watch.plan(time.time(), done)
        self._status.errors += plan.errors
        self._status.scenes_seen, self._status.scenes_waiting = plan.seen, plan.waiting
        self._outbox.expect(plan.due)
        # Saved first, so that after a crash the scenes of this round are not taken for an older archive.
        self._save()
        if plan.due:
            self._run(plan.due, client)
        self.watch.advance(time.time())
        self._save()

    def alert(self) -> None:
        delivery = self._outbox.send(time.time())
        self._status.alerts_sent, self._status.alerts_unsent = delivery.sent, delivery.unsent
        self._status.errors += delivery.errors
        self._save()

    def _run(self, sources: list[Source], client: Client | None) -> None:
        # The outbox matches AIS, because it may have to wait for the files.
        config = self._config.model_copy(update={"ais": self._config.ais.model_copy(update={"files": ()})})
        summary = run(sources, config=config, client=client, progress=False)
        for source in sources:
            self.watch.record(source, summary, time.time())
        self._outbox.include([*summary.done, *summary.partial, *summary.skipped])
        self._status.scenes_done, self._status.ships = len(summary.done), summary.ships
        self._status.scenes_not_searched = len(summary.not_searched)

    def _load(self) -> dict[str, Any]:
        try:
            return dict(json.loads(self._store.read(_STATE)))
        except FileNotFoundError:
            return {}
        except (ValueError, TypeError):
            raise InputError(
                f"{self._store.name}/{_STATE} is damaged: delete it, which makes alerts go out again"
            ) from None

    def _save(self) -> None:
        state = {"watch": self.watch.saved(), "outbox": self._outbox.saved()}
        self._store.put(_STATE, json.dumps(state).encode())
