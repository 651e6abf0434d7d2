"""Decide which of the scenes that a monitor can see should be processed in this round.

Times that end in ``_s`` are seconds since 1970.
"""

import hashlib
import json
import logging
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from datetime import UTC, datetime, timedelta
from typing import Any

from wakeflow.config.load import Config
from wakeflow.errors import InputError, WakeflowError
from wakeflow.io.aoi import read_aoi
from wakeflow.pipeline.summary import Summary, describe_error
from wakeflow.scenes.sources.expand import expand_sources
from wakeflow.scenes.sources.folders import NothingFoundError, survey_files
from wakeflow.scenes.sources.source import Source
from wakeflow.urls import public_url

_log = logging.getLogger("wakeflow")

_DAY_S = 86_400
_PROMPT_ATTEMPTS, _MOST_ATTEMPTS = 3, 10
# A search for backfilled scenes that lists no more than this is cheap enough for every round.
_FEW_ITEMS = 100


@dataclass
class _Sighting:
    """What is remembered of one source between rounds."""

    stamp: str
    first_seen_s: float
    is_done: bool = False
    lacks_parts: bool = False
    failures: int = 0
    tried_s: float = 0
    cause: str = "it failed in an earlier round"


@dataclass
class Plan:
    due: list[Source] = field(default_factory=list)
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
        known = {one.name for one in fields(_Sighting)}
        self._seen = {
            name: _Sighting(**{key: saved[key] for key in known & saved.keys()})
            for name, saved in state.get("seen", {}).items()
        }
        self._search_from = {
            key: datetime.fromisoformat(at) for key, at in state.get("search_from", {}).items()
        }
        self._backfill: dict[str, dict[str, Any]] = dict(state.get("backfill", {}))
        self._listed: dict[str, list[Source]] = {}
        self._saw_all = True

    def plan(self, now_s: float, done: Mapping[str, str | None]) -> Plan:
        """Pick the sources that are new, have changed, or deserve another try. ``done``: source by id."""
        plan, names = Plan(), set()
        for url in self._config.sources:
            for source in self._list(url, now_s, plan):
                if source.name not in names:
                    names.add(source.name)
                    self._sort(source, now_s, plan, done)
        plan.seen = len(names)
        if self._saw_all and not plan.errors:
            self._seen = {name: sighting for name, sighting in self._seen.items() if name in names}
        return plan

    def record(self, source: Source, summary: Summary, now_s: float) -> None:
        """Note how a source fared in a run. One that the run left out, by its date, is done with."""
        sighting, scene_id = self._seen[source.name], summary.sources.get(source.name, "")
        sighting.is_done, sighting.lacks_parts = scene_id not in summary.failed, scene_id in summary.missing
        sighting.failures = 0 if sighting.is_done else sighting.failures + 1
        sighting.tried_s, sighting.cause = now_s, summary.failed.get(scene_id, "")

    def failures(self) -> tuple[dict[str, str], dict[str, str]]:
        """The causes, by source, of the scenes that are still failed, and of the STAC items given up on."""
        failed = {name: one for name, one in self._seen.items() if one.failures and not one.is_done}
        # An item has no stamp. Nobody can mend it or take it away, and it must not spoil months of rounds.
        given_up = {name: one.cause for name, one in failed.items() if not (one.stamp or _is_pending(one))}
        return {name: one.cause for name, one in failed.items() if name not in given_up}, given_up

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
                unfinished = [moment for name, moment in dated.items() if _is_pending(self._seen[name])]
                start = max(self._search_from[key], newest - lookback)
                self._search_from[key] = min([start, *unfinished])

    def saved(self) -> dict[str, Any]:
        return {
            "seen": {name: asdict(sighting) for name, sighting in self._seen.items()},
            "search_from": {key: moment.isoformat() for key, moment in self._search_from.items()},
            "backfill": self._backfill,
        }

    def _list(self, url: str, now_s: float, plan: Plan) -> list[Source]:
        stac, settings = self._config.stac, self._config.monitor
        # Another area or first date is another search, which starts from the beginning.
        question = [public_url(url), self._area and self._area.wkt, stac.collections, stac.start, stac.search]
        key = hashlib.sha256(json.dumps(question, default=str, sort_keys=True).encode()).hexdigest()[:16]
        recently = datetime.fromtimestamp(now_s, UTC) - timedelta(days=settings.lookback_days)
        start = self._search_from.setdefault(key, stac.start or min(recently, stac.end or recently))
        # Catalogues have stalled for weeks, and then filled the gap behind newer scenes.
        backfill = self._backfill.setdefault(key, {"first": (stac.start or start).isoformat()})
        first = datetime.fromisoformat(backfill["first"])
        farthest = max(first, start - timedelta(days=max(settings.backfill_days - settings.lookback_days, 0)))
        is_far = backfill.get("items", 0) <= _FEW_ITEMS or now_s - backfill["at_s"] >= _DAY_S
        self._saw_all &= is_far
        if is_far:
            start = min(start, farthest)
        search = stac.model_copy(update={"start": start})
        found = list(expand_sources(url, self._config.storage_options, search, self._area))
        if not found:
            _log.info("%s has no scenes since %s", public_url(url), f"{start:%Y-%m-%d %H:%M} UTC")
        if is_far and farthest > first:
            _log.info(
                "%s is not searched for scenes backfilled before %s (monitor.backfill_days)",
                *(public_url(url), f"{farthest:%Y-%m-%d}"),
            )
        problems = [source.problem for source in found if source.problem]
        errors = [describe_error(one) for one in problems if not isinstance(one, NothingFoundError)]
        plan.errors += errors
        scenes = [source for source in found if source.problem is None]
        if not errors:
            self._listed[key] = scenes
            if is_far:
                backfill |= {"at_s": now_s, "items": sum(source.assets is not None for source in scenes)}
        return scenes

    def _sort(self, source: Source, now_s: float, plan: Plan, done: Mapping[str, str | None]) -> None:
        sighting = self._seen.setdefault(source.name, _Sighting("", now_s))
        # Another copy, or another command, may have done what failed here.
        if sighting.failures and source.scene_id and source.scene_id in done:
            sighting.is_done = source.assets is not None or done[source.scene_id] != source.name
        # A STAC item is published after its files.
        if source.assets is None:
            try:
                files = survey_files(source.url, source.storage_options, source.companions)
            except (WakeflowError, OSError) as error:
                plan.errors.append(describe_error(error))
                return
            # Other dates may take in what was left out.
            dates = self._config.stac.start, self._config.stac.end
            stamp = " ".join(map(str, (files.stamp, files.changed_s, source.etag, *dates)))
            if stamp != sighting.stamp:
                sighting = self._seen[source.name] = _Sighting(stamp, now_s)
            # The first sighting stands in where the store's clock is ahead, or it has none.
            quiet_s = now_s - min(files.changed_s or now_s, sighting.first_seen_s)
            if not sighting.is_done and (files.is_partial or quiet_s < self._config.monitor.settle_s):
                plan.waiting += 1
                return
        if self._is_due(source, sighting, now_s):
            plan.due.append(source)

    def _is_due(self, source: Source, sighting: _Sighting, now_s: float) -> bool:
        is_rested = now_s - sighting.tried_s >= _DAY_S
        if not sighting.is_done:
            return _is_pending(sighting) and (sighting.failures < _PROMPT_ATTEMPTS or is_rested)
        # A part that comes to a local product changes its stamp. Elsewhere only opening it tells.
        is_watched = source.scene_id is not None and "://" not in source.url
        is_recent = now_s - sighting.first_seen_s < self._config.monitor.lookback_days * _DAY_S
        return sighting.lacks_parts and not is_watched and (is_recent or is_rested)


def _is_pending(sighting: _Sighting) -> bool:
    return not sighting.is_done and sighting.failures < _MOST_ATTEMPTS
