import json
import socket
import threading
from contextlib import suppress

import geopandas
import pytest
import shapely

from wakeflow import InputError
from wakeflow.catalogue.schema import to_arrow, to_geodataframe
from wakeflow.config.monitor import AlertRule, MonitorSettings
from wakeflow.monitor.alerts import Rules, sinks


@pytest.fixture(scope="module")
def ships() -> geopandas.GeoDataFrame:
    outside, inside = shapely.Point(2, 2), shapely.Point(0.5, 0.5)
    wake = {"wake_found": True, "wake_score": 9.0}
    rows = [
        {"ship_id": "fast", "geometry": outside, "true_lon": 0.9, "true_lat": 0.9, "speed_ms": 9.0, **wake},
        {
            "ship_id": "dark",
            "geometry": outside,
            "speed_ms": 2.0,
            "ais_status": "unmatched",
            "length_m": 200.0,
        },
        {
            "ship_id": "rig",
            "geometry": inside,
            "wake_found": False,
            "wake_score": 8.0,
            "flags": "no_wake,fixed",
        },
        {"ship_id": "chip", "geometry": None, "ais_status": "no_coverage", "flags": "not_fixed"},
        {"ship_id": "weak", "geometry": inside, "flags": "doubtful"},
        {"ship_id": "echo", "geometry": inside, "flags": "doubtful,ghost"},
    ]
    return to_geodataframe(to_arrow("ships", [row | {"scene_id": "s"} for row in rows]))


@pytest.mark.parametrize(
    ("conditions", "expected"),
    [
        ({}, ["fast", "dark", "rig", "chip"]),
        ({"area": (0, 0, 1, 1)}, ["fast", "rig"]),
        ({"min_speed_ms": 0}, ["fast", "dark"]),
        ({"max_speed_ms": 3}, ["dark"]),
        ({"min_speed_kn": 3.8, "max_speed_kn": 17.4}, ["dark"]),
        ({"min_speed_kn": 3.9, "max_speed_kn": 17.5}, ["fast"]),
        ({"allow_flags": ["doubtful"]}, ["fast", "dark", "rig", "chip", "weak"]),
        ({"min_wake_score": 7}, ["fast"]),
        ({"min_length_m": 100}, ["dark"]),
        ({"no_ais_match": True}, ["dark"]),
        ({"ignore_flags": ["fixed"]}, ["fast", "dark", "chip"]),
        ({"area": "0,0,1,1", "max_speed_ms": 3}, []),
    ],
)
def test_conditions(ships, conditions, expected):
    rules = Rules([AlertRule(**conditions)])
    assert [alert["ship_id"] for alert in rules.alerts(ships)] == expected
    assert rules.alerts(ships[:0]) == []


def test_an_id_depends_on_the_rule_and_the_ship_alone(ships):
    alerts = Rules([AlertRule(name="a"), AlertRule(name="b")]).alerts(ships)
    assert len({alert["id"] for alert in alerts}) == 8
    (again,) = Rules([AlertRule(name="a", min_speed_ms=5)]).alerts(ships.assign(wake_score=1.0))
    assert again["id"] == alerts[0]["id"] == "f706fccc1c7c7b658989"
    assert json.loads(json.dumps(alerts[3], allow_nan=False))["speed_ms"] is None


@pytest.mark.parametrize(
    ("conditions", "hint"),
    [
        ({"ignore_flags": ["fxied"]}, "did you mean 'fixed'"),
        ({"ignore_flags": ["Fixed"]}, "did you mean 'fixed'"),
        ({"ignore_flags": ["fixed,ghost"]}, "each flag by itself"),
        ({"allow_flags": ["fixed"]}, "it takes doubtful"),
    ],
)
def test_flag_names_are_checked(conditions, hint):
    with pytest.raises(InputError, match=hint):
        Rules([AlertRule(**conditions)])


@pytest.mark.parametrize(
    "speeds", [{"min_speed_ms": 1, "min_speed_kn": 2}, {"min_speed_ms": 3, "max_speed_kn": 5}]
)
def test_speeds_that_contradict_each_other_are_refused(speeds):
    with pytest.raises(ValueError, match="min_speed"):
        AlertRule(**speeds)


def test_a_webhook_that_trickles_is_given_up_on():
    def trickle():
        with listener.accept()[0] as connection, suppress(OSError):
            connection.sendall(b"HTTP/1.1 200 OK\r\nX-Slow: ")
            while not over.wait(0.02):
                connection.sendall(b"a")

    over = threading.Event()
    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=trickle, daemon=True).start()
        url = f"http://127.0.0.1:{listener.getsockname()[1]}/hook"
        send = sinks(MonitorSettings(webhook=url, webhook_timeout_s=0.3, rules=[{}]))["webhook"]
        with pytest.raises(OSError, match="the webhook at 127"):
            send({"id": "a"})
        over.set()


def test_a_torn_line_does_not_swallow_the_next_alert(tmp_path):
    path = tmp_path / "alerts.jsonl"
    path.write_text('{"id": "a"}\n{"id": "b')
    sinks(MonitorSettings(alerts_file=str(path), rules=[{}]))["file"]({"id": "b"})
    assert json.loads(path.read_text().splitlines()[-1]) == {"id": "b"}


def test_a_redirect_is_not_a_delivery(web):
    web.fault = lambda request: (302, {"Location": web.api})
    with pytest.raises(InputError, match="HTTP 302"):
        sinks(MonitorSettings(webhook=f"{web.url}/hook", rules=[{}]))["webhook"]({"id": "a"})


@pytest.mark.parametrize("settings", [{"rules": [{}]}, {"alerts_file": "alerts.jsonl"}])
def test_settings_that_could_never_alert_are_refused(settings):
    with pytest.raises(InputError, match=r"monitor\.rules"):
        sinks(MonitorSettings(**settings))
