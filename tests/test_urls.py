"""Secrets stay out of names and messages, and names tell sources apart."""

import logging
import random
import string
from base64 import b64decode

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import wakeflow
from wakeflow import InputError
from wakeflow.cli.main import main
from wakeflow.errors import redact
from wakeflow.io.storage import resolve
from wakeflow.urls import printable, public_url, split_url

FILLING = st.text("ab1/'\" @:?#&=%[]\\é,)", max_size=5)
PASSWORDS = st.builds("{}SECRET{}SECRET{}".format, FILLING, FILLING, FILLING)
PLACES = st.sampled_from(
    [
        ("https", "data.example.org/x/a.tif"),
        ("http", "127.0.0.1:8000/a.tif"),
        ("sftp", "nas.local/ship@2x.png"),
    ]
)
MESSAGES = st.sampled_from(
    ["{}", "{}: HTTP 403", "cannot read '{}', nor s3://b/k", 'OSError("{}")', "at {}."]
)


@settings(max_examples=300)
@given(PASSWORDS, PLACES, MESSAGES, st.sampled_from(["", "?sv=1&sig=a/SECRET+'=", "?se=a b&sig=SECRET"]))
@example("12/SECRET", ("https", "data.example.org/a.tif"), "{}", "")
def test_no_password_or_signature_is_shown(password, place, message, query):
    url, clean = f"{place[0]}://ann:{password}@{place[1]}{query}", f"{place[0]}://{place[1]}"
    assert public_url(url) == clean
    assert redact(message.format(url)) == message.format(clean)


@pytest.mark.parametrize("password", ["a/b", "a'b", "a b", "a@b", "a?b", "a#b", "pä:ß"])
def test_such_a_password_is_sent_as_typed(web, password):
    web.files["a"] = b"content"
    assert resolve(web.url.replace("//", f"//localhost:{password}@") + "/open/a").read_bytes() == b"content"
    assert b64decode(web.requests[-1].headers["Authorization"][6:]).decode() == f"localhost:{password}"


@pytest.mark.parametrize(
    "url", ["http://localhost:12/SECRET@127.0.0.1:9/a", "ftp://localhost:SECRET/x@127.0.0.1:9/a"]
)
def test_a_password_that_could_be_taken_for_a_host_is_refused(url):
    with pytest.raises(InputError, match="password") as caught:
        resolve(url)
    assert "SECRET" not in str(caught.value)


@pytest.mark.parametrize(
    "url",
    [
        "http://127.0.0.1:8000/me@example.org/a.tif",
        "http://localhost:8000/ship@2x.png",
        "https://host/o'hare/my scene.tif",
        "abfs://box@account.dfs.core.windows.net/a.tif",
        "zip://in/a.tif::s3://bucket/a#1.zip",
        "https://host/download#1a2b3c4d",
        "/data/what?.tif",
    ],
)
def test_a_url_without_secrets_is_unchanged(url):
    assert public_url(url) == redact(url) == url


def test_each_link_of_a_chain_loses_its_secrets():
    chain = "zip://a.tif::https://ann:a/b@host.org/a.zip?sig=1"
    assert public_url(chain) == redact(chain) == "zip://a.tif::https://host.org/a.zip"


@pytest.mark.parametrize(
    "signature",
    [
        "st={0}&se={0}&sp=rl&skoid={0}&sig={0}",
        "X-Amz-Date={0}&X-Amz-Credential={0}&X-Amz-Signature={0}",
        "X-Goog-Date={0}&X-Goog-Signature={0}",
        "Expires={0}&Key-Pair-Id={0}&Signature={0}",
        "token={0}",
    ],
)
def test_a_renewed_signature_is_the_same_source_and_another_query_is_not(signature):
    def name(path, renewal):
        return public_url(f"https://host/{path}{signature.format(renewal)}")

    assert name("a.tif?", 1) == name("a.tif?", 2) == "https://host/a.tif"
    assert name("download?id=1&", 1) == name("download?id=1&", 2) != name("download?id=2&", 1)


@pytest.mark.parametrize("link", ["download?token=", "get.php?token=", "a.tif?sp="])
def test_a_query_that_may_name_the_file_counts(link):
    assert public_url(f"https://host/{link}1") != public_url(f"https://host/{link}2")


def test_names_that_are_not_utf8_stay_apart():
    assert [printable(name) for name in ("M\udce1laga", "M\udcc3\udca1laga", "\ud800")] == [
        "M\\xe1laga",
        "Málaga",
        "\\ud800",
    ]


def test_any_text_is_a_url_or_is_refused_as_one():
    rng = random.Random(0)
    pieces = [
        *string.punctuation,
        *"/:@?" * 4,
        " ",
        "\n",
        "\udce1",
        "é",
        "::",
        "://",
        "a.bc",
        "80",
        "[::1]",
        "%zz",
    ]
    for _ in range(3000):
        url = rng.choice(["http://", "HTTPS://", "memory://", ""]) + "".join(
            rng.choices(pieces, k=rng.randrange(9))
        )
        assert url.startswith(split_url(url).joined().rstrip("?")) or "@" in url
        (public_url(url) + redact(url)).encode()
        try:
            location = resolve(url)  # contacts nothing
        except InputError:
            continue
        f"{location} {location / 'a'} {location.parent} {printable(location.name)}".encode()


@pytest.mark.usefixtures("client")
def test_no_secret_reaches_the_log_the_catalogue_or_the_report(web, safes, tmp_path, caplog, capsys):
    caplog.set_level(logging.DEBUG, "wakeflow")
    rng, safe = random.Random(2), safes[0][0]
    web.publish(safe)

    def url(path):
        password = "SECRET".join("".join(rng.choices("a1/' \"@?#", k=2)) for _ in range(3))
        return f"{web.url.replace('//', f'//localhost:{password}@')}/{path}?sig=SECRET/'+"

    good = web.url.replace("//", "//localhost:a/' SECRET@") + f"/open/{safe.name}?sig=SECRET"
    bad = [url(f"{area}/o'hare {k}.tif") for k in range(6) for area in ("box", "open")]
    assert main(["run", good, *bad, "--out", str(tmp_path / "catalogue")]) == 1
    assert main(["report", str(tmp_path / "catalogue"), "--out", str(tmp_path / "report")]) == 0
    scenes = wakeflow.open_catalogue(tmp_path / "catalogue").scenes
    assert f"{web.url}/open/{safe.name}" in set(scenes["source"])
    said = caplog.text + "".join(capsys.readouterr())
    assert all(f"o'hare {k}.tif" in said for k in range(6))
    written = b"".join(path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())
    assert "SECRET" not in said + scenes.to_csv() + written.decode("latin1")
