"""Which ships raise alerts, what an alert says, and the two places it can go."""

import hashlib
import json
import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import geopandas as gpd
import pandas as pd
import shapely

from wakeflow.ais.summary import UNMATCHED
from wakeflow.config.monitor import AlertRule, MonitorSettings
from wakeflow.errors import InputError
from wakeflow.io.aoi import read_aoi
from wakeflow.io.http import open_http

Alert = dict[str, Any]
Sink = Callable[[Alert], None]

_SHIP_FIELDS = (
    *("ship_id", "scene_id", "time", "lon", "lat", "true_lon", "true_lat", "length_m"),
    *("wake_found", "wake_score", "heading_deg", "heading_sigma_deg", "speed_ms", "speed_sigma_ms"),
    *("mmsi", "ais_status", "flags"),
)


class Rules:
    """A condition on something that was not measured is not met."""

    def __init__(self, rules: Sequence[AlertRule], storage_options: Mapping[str, Any] | None = None) -> None:
        self._rules = rules
        self._areas = {rule.name: read_aoi(rule.area, storage_options) for rule in rules if rule.area}

    def alerts(self, ships: gpd.GeoDataFrame) -> list[Alert]:
        table = pd.DataFrame(ships).assign(lon=ships.geometry.x, lat=ships.geometry.y)
        alerts = []
        for rule in self._rules:
            chosen = table.loc[self._meets(rule, table), list(_SHIP_FIELDS)]
            # Through JSON, so that missing values are null and times are ISO 8601.
            records = json.loads(chosen.to_json(orient="records", date_format="iso"))
            alerts += [_alert(rule.name, ship) for ship in records]
        return alerts

    def _meets(self, rule: AlertRule, ships: pd.DataFrame) -> pd.Series:
        meets = pd.Series(True, index=ships.index)
        if rule.area:
            # A moving ship is imaged up to a kilometre from where it is.
            lon, lat = (ships[f"true_{axis}"].fillna(ships[axis]).astype(float) for axis in ("lon", "lat"))
            meets &= shapely.intersects_xy(self._areas[rule.name], lon, lat)
        if rule.min_speed_ms is not None:
            meets &= ships["speed_ms"] >= rule.min_speed_ms
        if rule.max_speed_ms is not None:
            meets &= ships["speed_ms"] <= rule.max_speed_ms
        if rule.min_wake_score is not None:
            meets &= ships["wake_found"] & (ships["wake_score"] >= rule.min_wake_score)
        if rule.min_length_m is not None:
            meets &= ships["length_m"] >= rule.min_length_m
        if rule.no_ais_match:
            meets &= ships["ais_status"] == UNMATCHED
        if rule.ignore_flags:
            meets &= (
                ships["flags"].fillna("").str.split(",").map(set(rule.ignore_flags).isdisjoint).astype(bool)
            )
        return meets.fillna(False).astype(bool)


def sinks(settings: MonitorSettings) -> dict[str, Sink]:
    """Functions that deliver one alert or raise, by name."""
    found: dict[str, Sink] = {}
    if settings.alerts_file:
        found["file"] = partial(_append, Path(settings.alerts_file).expanduser())
    if settings.webhook:
        found["webhook"] = partial(_post, settings.webhook, settings.webhook_headers)
    if settings.rules and not found:
        raise InputError(
            "monitor.rules has nowhere to send alerts: set monitor.webhook or monitor.alerts_file"
        )
    if found and not settings.rules:
        raise InputError(
            "monitor.rules is empty, so no alert would be sent; `- name: all` alerts on every ship"
        )
    return found


def _alert(rule: str, ship: dict[str, Any]) -> Alert:
    identity = hashlib.sha256(json.dumps([rule, ship["ship_id"]]).encode()).hexdigest()[:20]
    facts = [f"{rule}: ship {ship['ship_id']}"]
    if ship["lon"] is not None:
        facts.append(f"lon {ship['lon']:.4f}, lat {ship['lat']:.4f}")
    if ship["heading_deg"] is not None:
        facts.append(f"heading {ship['heading_deg']:.0f}°")
    if ship["speed_ms"] is not None:
        facts.append(f"{ship['speed_ms']:.1f} m/s")
    # Chat services show the field called "text".
    return {"id": identity, "rule": rule, "text": ", ".join(facts), **ship}


def _append(path: Path, alert: Alert) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a+b") as file:
        # A crash can leave half a line, which must not swallow this one.
        file.seek(max(file.tell() - 1, 0))
        start = b"" if file.read(1) in (b"", b"\n") else b"\n"
        file.write(start + json.dumps(alert).encode() + b"\n")
        file.flush()
        os.fsync(file.fileno())


def _post(url: str, headers: Mapping[str, str], alert: Alert) -> None:
    # The path of a webhook is often its password.
    store, path = open_http(url, label=f"the webhook at {urlsplit(url).hostname}")
    store.request(path, alert, {"Idempotency-Key": alert["id"], **headers})
