import logging
import pickle
import socket
import time
import traceback

import pytest

from tests.support.stac import SIGNATURE, Web
from wakeflow.io.http import open_http

CONTENT = bytes(range(256)) * 4


@pytest.fixture(autouse=True)
def one_file(web):
    web.files["a.bin"] = CONTENT


def signed(web):
    return open_http(f"{web.url}/box/a.bin", {"token_url": f"{web.url}/token"})


@pytest.mark.parametrize("honours_ranges", [True, False])
def test_ranges_and_sizes(web, honours_ranges):
    web.honours_ranges = honours_ranges
    store, path = open_http(f"{web.url}/open/a.bin")
    assert store.size(path) == 1024
    assert store.cat_ranges([path] * 2, [10, 1000], [20, 5000]) == [CONTENT[10:20], CONTENT[1000:]]
    assert not store.exists(f"{web.url}/open/other.bin")


@pytest.mark.parametrize("status", [429, 500, 502, 503, 504])
def test_a_busy_server_is_asked_again(web, status):
    web.fault = lambda request: status if len(web.requests) < 4 else None
    store, path = open_http(f"{web.url}/open/a.bin")
    assert store.cat_file(path, 0, 4) == CONTENT[:4]
    assert len(web.requests) == 4


def test_a_body_cut_short_is_fetched_again(web):
    web.fault = lambda request: (206, {"Content-Length": 4}) if len(web.requests) == 1 else None
    store, path = open_http(f"{web.url}/open/a.bin")
    assert store.cat_file(path, 0, 4) == CONTENT[:4]


def test_retry_after_is_obeyed(web):
    web.fault = lambda request: (429, {"Retry-After": "0.3"}) if len(web.requests) == 1 else None
    store, path = open_http(f"{web.url}/open/a.bin")
    started = time.monotonic()
    store.cat_file(path)
    assert time.monotonic() - started >= 0.3


def test_an_outage_is_not_a_missing_file(web):
    web.fault = lambda request: 503
    store, path = open_http(f"{web.url}/open/a.bin")
    with pytest.raises(ConnectionError, match=r"a.bin: HTTP 503.*6 attempts"):
        store.exists(path)


def test_a_closed_port_is_named():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        store, path = open_http(f"http://127.0.0.1:{unused.getsockname()[1]}/a.bin")
        with pytest.raises(ConnectionError, match=r"a\.bin: Cannot connect"):
            store.cat_file(path)


def test_nothing_is_signed_until_it_is_read_and_one_token_serves_many_reads(web):
    store, path = pickle.loads(pickle.dumps(signed(web)))
    assert not web.requests
    assert store.cat_ranges([path] * 8, list(range(8)), list(range(1, 9))) == [bytes([n]) for n in range(8)]
    assert [request.path for request in web.asked("/token")] == ["/token/127/box"]
    assert b"s3cr3t" not in pickle.dumps(store)


def test_a_token_is_renewed_before_it_expires(web):
    web.token_life_s = 1.0
    store, path = signed(web)
    store.cat_file(path)
    time.sleep(1.0)
    assert store.cat_file(path) == CONTENT
    assert (len(web.tokens), web.refusals) == (2, 0)


def test_a_token_refused_early_is_replaced(web):
    web.token_uses = 1
    store, path = signed(web)
    assert [store.cat_file(path) for _ in range(3)] == [CONTENT] * 3
    assert (len(web.tokens), web.refusals) == (3, 2)


@pytest.mark.parametrize("status", [400, 403, 404, 503])
def test_errors_and_logs_hold_no_signature(web, status, caplog):
    caplog.set_level(logging.DEBUG)
    web.fault = lambda request: status if request.path.startswith("/box") else None
    store, path = signed(web)
    with pytest.raises((OSError, ValueError), match=f"HTTP {status}") as caught:
        store.cat_file(path)
    assert SIGNATURE in web.asked("/box")[-1].query
    assert "s3cr3t" not in "".join(traceback.format_exception(caught.value)) + caplog.text


def test_a_signed_url_lends_its_query_to_its_siblings(web):
    web.files["b.bin"] = b"b"
    store, path = open_http(f"{web.url.replace('//', '//ann:p%40ss@')}/open/a.bin?sig={SIGNATURE}")
    assert path == f"{web.url}/open/a.bin"
    assert store.cat_file(f"{web.url}/open/b.bin") == b"b"
    assert web.requests[-1].query == f"sig={SIGNATURE}"
    assert web.requests[-1].headers["Authorization"] == "Basic YW5uOnBAc3M="


def test_a_signature_does_not_follow_a_redirect_to_another_host(web):
    other = Web()
    other.files["a.bin"] = CONTENT
    web.fault = lambda request: (302, {"Location": f"{other.url}/open/a.bin"})
    store, path = open_http(f"{web.url}/open/a.bin?sig={SIGNATURE}")
    assert store.cat_file(path) == CONTENT
    other.close()
    assert [request.query for request in other.requests] == [""]


def test_options_meant_for_a_bucket_are_not_sent(web):
    options = {"key": "k", "secret": "hidden", "client_kwargs": {"region_name": "x"}, "headers": {"X-A": "1"}}
    store, path = open_http(f"{web.url}/open/a.bin", options)
    assert store.cat_file(path) == CONTENT
    assert web.requests[0].headers["X-A"] == "1"
    assert "hidden" not in str(web.requests)


def test_a_server_without_keep_alive_is_not_flooded(web):
    busy, most = [], []

    def slow(request):
        busy.append(request)
        most.append(len(busy))
        time.sleep(0.01)
        busy.pop()

    web.fault = slow
    store, path = open_http(f"{web.url}/open/a.bin")
    starts = list(range(0, 400, 20))
    pieces = store.cat_ranges([path] * len(starts), starts, [start + 5 for start in starts])
    assert pieces == [CONTENT[start : start + 5] for start in starts]
    assert max(most) <= 2
