"""Decide which of the scenes that a monitor can see should be processed in this round."""

import hashlib
import json
import logging
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime, timedelta
from typing import Any

from wakeflow.config.load import Config
from wakeflow.errors import InputError, redact
from wakeflow.io.aoi import read_aoi
from wakeflow.scenes.sources.expand import Source, expand_sources
from wakeflow.scenes.sources.folders import NothingFoundError, survey_files

_log = logging.getLogger("wakeflow")

_DAY_S = 86_400
_PROMPT_ATTEMPTS, _MOST_ATTEMPTS = 3, 10


@dataclass
class _Sighting:
    """What is remembered of one source between rounds. Times are seconds since 1970."""

    stamp: str
    first_seen_s: float
    size_bytes: int = 0
    is_done: bool = False
    done_bytes: int | None = None
    """Its size when it was last processed."""
    failures: int = 0
    failed_s: float = 0


@dataclass
class Plan:
    new: list[Source] = field(default_factory=list)
    grown: list[Source] = field(default_factory=list)
    """Done before their copy was whole, as a SAFE is whose second polarisation came after a long pause."""
    seen: int = 0
    waiting: int = 0
    errors: list[str] = field(default_factory=list)


class Watch:
    """``state`` is what ``saved`` returned after an earlier round."""

    def __init__(self, config: Config, state: Mapping[str, Any]) -> None:
        if config.stac.max_items:
            raise InputError("stac.max_items would hide new scenes from a monitor: remove it")
        self._config = config
        self._area = None if config.aoi is None else read_aoi(config.aoi, config.storage_options)
        self._seen = {name: _Sighting(**fields) for name, fields in state.get("seen", {}).items()}
        self._search_from = {
            key: datetime.fromisoformat(at) for key, at in state.get("search_from", {}).items()
        }
        self._listed: dict[str, list[Source]] = {}

    def plan(self, now_s: float) -> Plan:
        plan, names = Plan(), set()
        self._listed = {}
        for url in self._config.sources:
            for source in self._list(url, now_s, plan):
                if source.name not in names:
                    names.add(source.name)
                    self._sort(source, now_s, plan)
        plan.seen = len(names)
        if not plan.errors:
            self._seen = {name: sighting for name, sighting in self._seen.items() if name in names}
        return plan

    def record(self, source: Source, is_done: bool, now_s: float) -> None:
        sighting = self._seen[source.name]
        if is_done:
            sighting.is_done, sighting.done_bytes = True, sighting.size_bytes
        else:
            sighting.failures, sighting.failed_s = sighting.failures + 1, now_s

    def advance(self, now_s: float) -> None:
        """Move each search's start up to the look-back before its newest scene, but not past unfinished ones.

        Going by the scenes and not by the clock covers downtime, here or at the catalogue.
        """
        lookback = timedelta(days=self._config.monitor.lookback_days)
        for key, sources in self._listed.items():
            times = {source.name: source.assets.start_time for source in sources if source.assets}
            dated = {name: moment for name, moment in times.items() if moment}
            if dated:
                newest = min(max(dated.values()), datetime.fromtimestamp(now_s, UTC))
                unfinished = [moment for name, moment in dated.items() if self._is_pending(self._seen[name])]
                self._search_from[key] = max(self._search_from[key], min([newest - lookback, *unfinished]))

    def saved(self) -> dict[str, Any]:
        return {
            "seen": {name: asdict(sighting) for name, sighting in self._seen.items()},
            "search_from": {key: moment.isoformat() for key, moment in self._search_from.items()},
        }

    def _list(self, url: str, now_s: float, plan: Plan) -> list[Source]:
        stac = self._config.stac
        # Another area or first date is another search, which starts from the beginning.
        question = [redact(url), self._area and self._area.wkt, stac.collections, stac.start, stac.search]
        key = hashlib.sha256(json.dumps(question, default=str, sort_keys=True).encode()).hexdigest()[:16]
        recently = datetime.fromtimestamp(now_s, UTC) - timedelta(days=self._config.monitor.lookback_days)
        start = self._search_from.setdefault(key, stac.start or min(recently, stac.end or recently))
        found = list(
            expand_sources(
                url, self._config.storage_options, stac.model_copy(update={"start": start}), self._area
            )
        )
        if not found:
            _log.info("%s has no scenes since %s", redact(url), f"{start:%Y-%m-%d %H:%M} UTC")
        problems = [source.problem for source in found if source.problem]
        errors = [str(problem) for problem in problems if not isinstance(problem, NothingFoundError)]
        plan.errors += errors
        scenes = [source for source in found if source.problem is None]
        if not errors:
            self._listed[key] = scenes
        return scenes

    def _sort(self, source: Source, now_s: float, plan: Plan) -> None:
        sighting = self._seen.setdefault(source.name, _Sighting("", now_s))
        # A STAC item is published after its files.
        if source.assets is None:
            try:
                files = survey_files(source.url, source.storage_options)
            except OSError as error:
                plan.errors.append(redact(error))
                return
            if files.stamp != sighting.stamp:
                sighting = _Sighting(files.stamp, now_s, files.size_bytes, done_bytes=sighting.done_bytes)
                self._seen[source.name] = sighting
            # The first sighting stands in where the store's clock is ahead, or it has none.
            quiet_s = now_s - min(files.changed_s or now_s, sighting.first_seen_s)
            if not sighting.is_done and (files.is_partial or quiet_s < self._config.monitor.settle_s):
                plan.waiting += 1
                return
        rested = sighting.failures < _PROMPT_ATTEMPTS or now_s - sighting.failed_s >= _DAY_S
        if self._is_pending(sighting) and rested:
            has_grown = sighting.done_bytes is not None and sighting.size_bytes > sighting.done_bytes
            (plan.grown if has_grown else plan.new).append(source)

    @staticmethod
    def _is_pending(sighting: _Sighting) -> bool:
        return not sighting.is_done and sighting.failures < _MOST_ATTEMPTS
