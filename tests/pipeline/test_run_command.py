import os
import shutil
import signal
import subprocess
import sys

import numpy as np
import psutil
import pytest

from tests.support.clusters import wait_until
from wakeflow.cli.main import main


@pytest.fixture
def command(client, tmp_path, capsys, monkeypatch):
    """Returns the exit code, the output and the lines of standard error."""
    monkeypatch.chdir(tmp_path)
    np.save("sea.npy", np.random.default_rng(0).gamma(4, 1, (64, 64)))

    def run(*words):
        code = main(["run", *map(str, words), "--scheduler", client.scheduler.address])
        printed = capsys.readouterr()
        return code, printed.out, printed.err.splitlines()

    return run


def test_each_bad_file_gets_one_line_and_the_rest_goes_on(command, scenes, tmp_path):
    (tmp_path / "notes.docx").write_text("not a scene")
    (tmp_path / "empty.tif").touch()
    cut = shutil.copy(next(scenes[1].glob("measurement/*")), "cut.tif")
    os.truncate(cut, 100_000)
    bad = ["missing.tif", "notes.docx", "empty.tif", "cut.tif"]
    code, printed, lines = command(*bad, "sea.npy", "--out", "catalogue")
    assert code == 1
    assert printed.startswith("1 scene done, 4 failed in") and printed.count("\n") == 1
    lines = [line for line in lines if line.startswith("wakeflow: ")]
    assert [sum(name in line for line in lines) for name in bad] == [1, 1, 1, 1]


def test_all_done_and_all_skipped_exit_0(command):
    assert command("sea.npy", "--out", "catalogue")[0] == 0
    code, printed, _ = command("sea.npy", "--out", "catalogue")
    assert code == 0 and "1 skipped" in printed
    assert command("sea.npy", "--out", "catalogue", "--reprocess")[1].startswith("1 scene done")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("missing.tif --out catalogue", "missing.tif"),
        ("--out catalogue", "no sources"),
        ("sea.npy", "--out"),
        ("sea.npy --out .", "not a wakeflow catalogue"),
        ("sea.npy --out catalogue --workers 0", "workers: should be greater"),
        ("sea.npy --out catalogue --ships none.csv", "none.csv"),
        ("sea.npy --out catalogue --config none.yaml", "none.yaml"),
        ("sea.npy --out catalogue --aoi -5,36,-4,35", "west,south,east,north"),
        ("sea.npy --out catalogue --start 01/02/2024", "year first"),
    ],
)
def test_bad_usage_and_no_readable_input_exit_2(command, words, message):
    code, _, [line] = command(*words.split())
    assert code == 2 and message in line


def test_sources_and_catalogue_can_come_from_the_configuration(command, tmp_path):
    (tmp_path / "run.yaml").write_text("sources: '*.npy'\nout: from-file\n")
    assert command("--config", "run.yaml")[0] == 0
    assert command("--config", "run.yaml", "--out", "from-flag")[0] == 0
    assert sorted(path.parent.name for path in tmp_path.glob("*/scenes")) == ["from-file", "from-flag"]


def test_a_dry_run_lists_and_writes_nothing(command, tmp_path):
    code, printed, _ = command("sea.npy", "missing.tif", "--out", "catalogue", "--dry-run")
    assert code == 1 and "sea.npy" in printed and "1 scene, 32.9 kB" in printed
    assert not (tmp_path / "catalogue").exists()


def test_ctrl_c_ends_the_command_and_its_own_cluster_which_listened_on_loopback_only(tmp_path):
    for seed in range(300):
        np.save(tmp_path / f"{seed}.npy", np.random.default_rng(seed).gamma(4, 1, (48, 48)))
    words = [sys.executable, "-m", "wakeflow", "run", "*.npy", "--out", "catalogue", "--workers", "2"]
    # A shell starts background jobs with Ctrl-C ignored, and children inherit that.
    as_in_a_terminal = {
        "start_new_session": True,
        "preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    }
    process = psutil.Popen(words, cwd=tmp_path, stderr=subprocess.PIPE, text=True, **as_in_a_terminal)
    assert process.stderr.readline().startswith("[1/300]")
    family = [process, *process.children(recursive=True)]
    listening = [link for member in family for link in member.net_connections() if link.status == "LISTEN"]
    os.killpg(process.pid, signal.SIGINT)
    others = [line for line in process.communicate()[1].splitlines() if not line.startswith("[")]
    assert {link.laddr.ip for link in listening} == {"127.0.0.1"}
    assert process.returncode == 130
    assert len(others) == 2 and "repeat the command" in others[0], others
    wait_until(lambda: all(map(has_ended, family)), 30)


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
