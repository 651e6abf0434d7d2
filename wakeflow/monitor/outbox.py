"""Send each committed scene's alerts at least once.

Alerts are worked out from the catalogue, and noted as sent only after they are delivered. So a crash at any
point repeats some, under the same ids, and loses none.
"""

import logging
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import geopandas as gpd

from wakeflow.ais.match import match_ais
from wakeflow.ais.summary import NO_COVERAGE
from wakeflow.catalogue.read import open_catalogue
from wakeflow.catalogue.schema import DONE
from wakeflow.catalogue.write import CatalogueWriter
from wakeflow.config.load import Config
from wakeflow.errors import WakeflowError, redact
from wakeflow.io.http import HttpRefusalError
from wakeflow.monitor.alerts import Alert, Rules, sinks
from wakeflow.scenes.sources.folders import survey_files

_log = logging.getLogger("wakeflow")

_SCENES_AT_ONCE = 200


@dataclass
class Delivery:
    sent: int = 0
    unsent: int = 0
    errors: list[str] = field(default_factory=list)


class Outbox:
    """A scene is open from its commit until its alerts are out and no AIS is awaited for it."""

    def __init__(self, config: Config, writer: CatalogueWriter, state: Mapping[str, Any] | None) -> None:
        self._config, self._writer = config, writer
        self._rules = Rules(config.monitor.rules, config.storage_options)
        self._sinks = sinks(config.monitor)
        # An archive that was there before the monitor raises nothing, except for the scenes it watches.
        state = state or {"earlier": self._committed(), "closed": [], "open": {}}
        self._earlier, self._closed = set(state["earlier"]), set(state["closed"])
        self._open: dict[str, dict[str, Any]] = dict(state["open"])

    def saved(self) -> dict[str, Any]:
        return {"earlier": sorted(self._earlier), "closed": sorted(self._closed), "open": self._open}

    def include(self, scene_ids: Iterable[str]) -> None:
        self._earlier -= set(scene_ids)

    def reopen(self, scene_ids: Iterable[str]) -> None:
        """These scenes were processed again, so their ships are new and have no AIS yet."""
        for scene_id in scene_ids:
            self._closed.discard(scene_id)
            if scene_id in self._open:
                self._open[scene_id] |= {"awaits_ais": True, "ais_stamp": None}

    def send(self, now_s: float, save: Callable[[], None]) -> Delivery:
        due = sorted(self._committed() - self._earlier - self._closed)
        self._open = {key: self._open.get(key) or {"since_s": now_s, "sent": {}} for key in due}
        delivery = Delivery()
        try:
            self._match_ais()
        except (WakeflowError, OSError) as error:
            delivery.errors.append(f"AIS: {redact(error)}")
        broken: set[str] = set()
        for first in range(0, len(due), _SCENES_AT_ONCE):
            batch = due[first : first + _SCENES_AT_ONCE]
            ships = self._ships(batch)
            for scene_id in batch:
                sent_before = delivery.sent
                self._send_scene(scene_id, ships[ships["scene_id"] == scene_id], now_s, broken, delivery)
                if delivery.sent > sent_before:
                    save()
        return delivery

    def _send_scene(
        self, scene_id: str, ships: gpd.GeoDataFrame, now_s: float, broken: set[str], delivery: Delivery
    ) -> None:
        record, unsent_before = self._open[scene_id], delivery.unsent
        alerts = self._rules.alerts(ships)
        for name in self._sinks:
            sent = record["sent"].setdefault(name, [])
            for alert in alerts:
                if alert["id"] in sent:
                    continue
                if name not in broken and self._deliver(name, alert, broken, delivery):
                    sent.append(alert["id"])
                    delivery.sent += 1
                else:
                    delivery.unsent += 1
        record["awaits_ais"] = self._uses_ais and bool(
            (ships["ais_status"].fillna(NO_COVERAGE) == NO_COVERAGE).any()
        )
        if delivery.unsent == unsent_before and not self._awaits_ais(record, now_s):
            del self._open[scene_id]
            self._closed.add(scene_id)

    def _deliver(self, name: str, alert: Alert, broken: set[str], delivery: Delivery) -> bool:
        try:
            self._sinks[name](alert)
        except (WakeflowError, OSError) as error:
            # One alert that a receiver refuses must not hold up the others.
            if not isinstance(error, HttpRefusalError):
                broken.add(name)
            if (message := f"alert not sent: {redact(error)}") not in delivery.errors:
                delivery.errors.append(message)
            return False
        _log.info(
            "alert sent to the %s: %s", name, alert["text"], extra={"fields": {"alert_id": alert["id"]}}
        )
        return True

    def _match_ais(self) -> None:
        """AIS often arrives after the scene, so matching is repeated whenever the files change."""
        config = self._config
        waiting = [scene_id for scene_id, record in self._open.items() if record.get("awaits_ais", True)]
        if not (config.ais.files and waiting):
            return
        surveys = [survey_files(url, config.storage_options) for url in config.ais.files]
        files = [url for url, survey in zip(config.ais.files, surveys, strict=True) if survey.size_bytes]
        stamp = " ".join(survey.stamp for survey in surveys)
        stale = [scene_id for scene_id in waiting if self._open[scene_id].get("ais_stamp") != stamp]
        if not files:
            _log.warning("no AIS files yet at %s", redact(", ".join(config.ais.files)))
        elif stale:
            _log.info("%s", match_ais(self._writer, files, config.ais, stale, config.storage_options))
            for scene_id in stale:
                self._open[scene_id]["ais_stamp"] = stamp

    @property
    def _uses_ais(self) -> bool:
        return bool(self._config.ais.files) or any(rule.no_ais_match for rule in self._config.monitor.rules)

    def _awaits_ais(self, record: Mapping[str, Any], now_s: float) -> bool:
        return (
            record["awaits_ais"] and now_s - record["since_s"] < self._config.monitor.lookback_days * 86_400
        )

    def _committed(self) -> set[str]:
        return {scene_id for scene_id, state in self._writer.finished().items() if state.status == DONE}

    def _ships(self, scene_ids: list[str]) -> gpd.GeoDataFrame:
        return open_catalogue(
            str(self._config.out), self._config.catalogue_options, scene_ids=scene_ids
        ).ships
