import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

import wakeflow
from tests.support.stac import grd_item, grd_name, to_cloud_layout
from wakeflow.cli.main import main
from wakeflow.config.load import load_config
from wakeflow.monitor import round as monitor
from wakeflow.monitor.round import run_round
from wakeflow.monitor.watch import Watch

pytestmark = pytest.mark.usefixtures("client")


@pytest.fixture
def inbox(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "inbox").mkdir()
    return tmp_path / "inbox"


def settings(sources="inbox", **changes):
    section = {"settle_s": 0, "alerts_file": "alerts.jsonl", "rules": [{"name": "moving", "min_speed_ms": 2}]}
    values = {"sources": sources, "out": "out", "land": {"mask": "none"}, **changes}
    return values | {"monitor": section | changes.get("monitor", {})}


def once(sources="inbox", **changes):
    return run_round(load_config(settings(sources, **changes)))


def saved(**changes):
    Path("monitor.yaml").write_text(yaml.safe_dump(settings(**changes)))
    return "monitor.yaml"


def arrive(safe, inbox):
    return shutil.copytree(safe[0], inbox / safe[0].name)


def alerts(inbox):
    return [json.loads(line) for line in (inbox.parent / "alerts.jsonl").read_text().splitlines()]


def test_each_new_scene_raises_its_alerts_once(inbox, safes, web):
    hook = {"webhook": f"{web.url}/hook", "webhook_headers": {"X-Key": "k"}}
    wakeflow.run(safes[2][0], "out", {"land": {"mask": "none"}}, progress=False)
    assert once(monitor=hook).ok and not web.posts, (
        "an empty folder is no error, and an older archive no news"
    )
    for safe in safes[:2]:
        arrive(safe, inbox)
        assert (once(monitor=hook).scenes_done, once(monitor=hook).alerts_sent) == (1, 0)
    assert web.posts == alerts(inbox)
    assert [alert["time"][:10] for alert in web.posts] == ["2024-05-01", "2024-05-02"]
    assert web.posts[0]["speed_ms"] == pytest.approx(5, abs=1)
    headers = web.requests[-1].headers
    assert (headers["Idempotency-Key"], headers["X-Key"]) == (web.posts[1]["id"], "k")


def test_a_copy_in_progress_waits(inbox, safes):
    product = arrive(safes[0], inbox)
    for path in product.rglob("*"):
        os.utime(path, (0, 0))  # as `cp -p` and `unzip` leave them
    assert once(monitor={"settle_s": 600}).scenes_waiting == 1
    (product / "measurement" / "vh.tiff.part").touch()
    assert once().scenes_waiting == 1
    assert wakeflow.open_catalogue("out").scenes.empty


def test_a_copy_that_stalled_is_made_good(inbox, safes):
    product = arrive(safes[0], inbox)
    vh, vv = sorted(product.glob("measurement/*"))
    whole = {path: path.read_bytes() for path in (vh, vv)}
    vh.unlink()
    vv.write_bytes(whole[vv][:50_000])
    assert once().scenes_failed == 1
    for path, expected in ((vv, "VV"), (vh, "VV,VH")):
        path.write_bytes(whole[path])
        assert once().scenes_done == 1
        assert list(wakeflow.open_catalogue("out").scenes["polarisations"]) == [expected]


def test_a_corrupt_scene_is_tried_three_times_and_then_rested(inbox):
    (inbox / "broken.tif").write_bytes(b"not a TIFF")
    assert [once().scenes_failed for _ in range(4)] == [1, 1, 1, 0]


def test_alerts_wait_for_a_webhook_that_is_down(inbox, safes, web, caplog):
    hook = {"webhook": f"{web.url}/hook/s3cr3t"}
    caplog.set_level("INFO", "wakeflow")
    web.fault = lambda request: 503
    product = arrive(safes[0], inbox)
    status = once(monitor=hook)
    assert (status.ok, status.alerts_sent, status.alerts_unsent) == (False, 1, 1)
    assert "s3cr3t" not in caplog.text + (inbox.parent / "out/monitor/status.json").read_text()
    shutil.rmtree(product)
    web.fault = lambda request: None
    assert once(monitor=hook).ok
    assert len(web.posts) == 1 and web.posts == alerts(inbox)


class Crash(BaseException):
    pass


@pytest.mark.parametrize(
    ("crash_at_save", "deliveries"), [(2, 1), (3, 2)], ids=["after commit", "after sending"]
)
def test_a_crash_loses_no_alert(inbox, safes, monkeypatch, crash_at_save, deliveries):
    saves, save = [], monitor._Round._save

    def crashing(self):
        saves.append(self)
        if len(saves) == crash_at_save:
            raise Crash
        save(self)

    monkeypatch.setattr(monitor._Round, "_save", crashing)
    product = arrive(safes[0], inbox)
    with pytest.raises(Crash):
        once()
    shutil.rmtree(product)
    assert once().ok
    assert [alert["id"] for alert in alerts(inbox)] == [alerts(inbox)[0]["id"]] * deliveries


def test_a_bucket_prefix_with_its_state_in_the_bucket(inbox, safes, bucket):
    remote = {"sources": f"{bucket.url}/inbox", "out": f"{bucket.url}/out", "storage_options": bucket.options}
    assert once(**remote).ok
    bucket.fs.put(str(safes[0][0]), f"{bucket.url}/inbox/{safes[0][0].name}", recursive=True)
    assert once(**remote, monitor={"settle_s": 600}).scenes_waiting == 1
    assert once(**remote).alerts_sent == 1
    assert json.loads(bucket.fs.cat(f"{bucket.url}/out/monitor/status.json"))["scenes_done"] == 1


def test_a_scene_published_late_is_caught(inbox, safes, web):
    products = [to_cloud_layout(safe, inbox) for safe, _ in safes[:2]]
    for product in reversed(products):
        web.publish(product)
        web.items.append(grd_item(f"{web.url}/open/{product.name}"))
        assert once(web.api, stac={"start": "2024-04-01"}).scenes_done == 1
    assert web.asked("/api/search")[-1].body["datetime"].startswith("2024-04-25T06")
    assert [alert["time"][:10] for alert in alerts(inbox)] == ["2024-05-02", "2024-05-01"]


class TestSearchWindow:
    """Rounds on given days of May 2024, with a look-back of two days."""

    @pytest.fixture(autouse=True)
    def start(self, web):
        self.web, self.state = web, {}

    def round(self, today, published=(), failing=()):
        now_s = 1714521600 + today * 86_400
        self.web.items += [grd_item(f"s3://archive/{grd_name(day)}") for day in published]
        watch = Watch(load_config({"sources": self.web.api, "monitor": {"lookback_days": 2}}), self.state)
        days = {int(source.scene_id[23:25]): source for source in watch.plan(now_s).new}
        for day, source in days.items():
            watch.record(source, day not in failing, now_s)
        watch.advance(now_s)
        self.state = json.loads(json.dumps(watch.saved()))
        return sorted(days)

    def test_it_starts_at_the_look_back_and_catches_up_after_downtime(self):
        assert self.round(5, published=[1, 4, 5]) == [4, 5]
        assert self.round(25, published=[6, 12, 24]) == [6, 12, 24]
        assert self.round(26, published=[13, 23]) == [23]
        assert len(self.state["seen"]) == 2, "what has left the window is forgotten"

    def test_it_does_not_pass_a_failed_scene(self):
        self.round(2, published=[1], failing=[1])
        assert self.round(20, published=[19], failing=[1]) == [1, 19]
        assert self.round(21) == [1]

    def test_it_does_not_pass_a_page_that_failed(self):
        self.round(2)
        self.web.fault = lambda request: 500 if (request.body or {}).get("offset") else None
        assert self.round(20, published=[19, 18, 3]) == [18, 19]
        self.web.fault = lambda request: None
        assert self.round(21) == [3]


def test_exit_codes_and_the_health_check(inbox, capsys):
    assert main(["monitor", saved(), "--check"]) == 1
    assert (main(["monitor", saved(), "--once"]), main(["monitor", saved(), "--check"])) == (0, 0)
    assert main(["monitor", saved(monitor={"interval_s": 1e-4}), "--check"]) == 1
    (inbox / "broken.tif").write_bytes(b"not a TIFF")
    assert (main(["monitor", saved(), "--once"]), main(["monitor", saved(), "--check"])) == (1, 1)
    assert main(["monitor", saved(sources="unmounted"), "--once"]) == 2
    assert main(["monitor", saved(out=None), "--once"]) == 2
    out, err = capsys.readouterr()
    assert [line[:22] for line in out.splitlines()] == [
        *(
            "no round has finished ",
            "the last round went we",
            "the last round finishe",
            "the last round had tro",
        )
    ]
    assert "unmounted: no such file or folder" in err


def test_the_loop_logs_json_and_stops_on_sigterm(inbox):
    command = [sys.executable, "-m", "wakeflow", "monitor", saved(monitor={"interval_s": 1}), "--json-logs"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        rounds = [json.loads(process.stderr.readline()) for _ in range(2)]
        process.send_signal(signal.SIGTERM)
        assert process.wait(60) == 0
    assert [(line["level"], line["ok"], line["scenes_done"]) for line in rounds] == [("info", True, 0)] * 2
