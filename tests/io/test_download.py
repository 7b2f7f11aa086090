import collections
import hashlib
import http.server
import os
import threading
import time

import pytest

from dgpfco_jax import cli
from dgpfco_jax.io import download

FILES = {"design_train.txt": b"0.5 " * 500, "STEP499/pk_M001_test.dat": b"1.0 " * 9000}
PATHS = {f"/{download.remote_path('mira-titan', name)}": name for name in FILES}


class Handler(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self):
        name = PATHS[self.path]
        self.server.log.append((time.monotonic(), self.client_address))
        self.server.asked[name] += 1
        fault = self.server.faults[name].pop(0) if self.server.faults[name] else None
        self.close_connection = fault == "cut"
        if isinstance(fault, tuple):
            status, wait = fault
            self.send_response(status)
            if wait is not None:
                self.send_header("Retry-After", wait)
            self.send_header("Content-Length", "4")
            self.end_headers()
            self.wfile.write(b"wait")
            return
        self.send_response(500 if fault == "error" else 200)
        self.send_header("Content-Length", str(len(FILES[name])))
        self.end_headers()
        self.wfile.write(
            {"corrupt": FILES[name][::-1], "cut": FILES[name][:99]}.get(fault, FILES[name])
        )

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch, tmp_path):
    digests = {name: hashlib.sha256(content).hexdigest() for name, content in FILES.items()}
    monkeypatch.setattr(download, "checksums", lambda _: digests)
    monkeypatch.setattr(download, "_PAUSE_SECONDS", 0.0)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as made:
        made.asked, made.faults = collections.Counter(), collections.defaultdict(list)
        made.log = []
        url = f"http://127.0.0.1:{made.server_port}"
        made.run = lambda: cli.main(["download", "mira-titan", str(tmp_path), "--base-url", url])
        threading.Thread(target=made.serve_forever, args=(0.02,), daemon=True).start()
        yield made
        made.shutdown()


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def test_the_command_offers_every_download():
    assert tuple(download.DOWNLOADS) == cli.parser._DOWNLOADS


def test_bad_replies_are_retried(server, tmp_path, capsys):
    server.faults["STEP499/pk_M001_test.dat"] = ["corrupt", "cut", "error"]
    assert server.run() == 0
    assert contents(tmp_path) == FILES
    assert "Walsh" in capsys.readouterr().out


@pytest.mark.parametrize(("fault", "cause"), [("corrupt", "checksum is wrong"), ("cut", "broken")])
def test_a_lasting_fault_leaves_no_bad_file_and_a_rerun_resumes(
    server, tmp_path, capsys, fault, cause
):
    server.faults["STEP499/pk_M001_test.dat"] = [fault] * 4
    assert server.run() == 2
    assert cause in capsys.readouterr().err
    assert list(contents(tmp_path)) == ["design_train.txt"]
    assert server.run() == 0
    assert contents(tmp_path) == FILES
    assert server.asked["design_train.txt"] == 1


def test_a_worker_keeps_its_connection_even_when_told_to_wait(server, monkeypatch, tmp_path):
    monkeypatch.setattr(download, "_CONNECTIONS", 1)
    server.faults["design_train.txt"] = ["error", *[(429, "0"), (503, "0"), (403, "0")] * 2]
    assert server.run() == 0
    assert contents(tmp_path) == FILES
    assert (len(server.log), len({address for _, address in server.log})) == (9, 1)


def test_it_waits_as_told_and_says_so(server, monkeypatch, capsys):
    monkeypatch.setattr(download, "_CONNECTIONS", 1)
    server.faults["design_train.txt"] = [(429, "1")]
    assert server.run() == 0
    times = [when for when, _ in server.log]
    assert times[1] - times[0] >= 1.0
    assert capsys.readouterr().err.count("waiting 1 s") == 1


def test_a_wait_for_one_worker_holds_the_others_and_is_shown_once(capsys):
    pace, start = download._Pace(), time.monotonic()
    pace.hold(0.1)
    assert pace.proceed()
    assert time.monotonic() - start >= 0.1
    pace.hold(3000.0)
    pace.hold(3000.0)
    assert capsys.readouterr().err.count("waiting 3000 s") == 1
    pace.stopped.set()
    assert not pace.proceed()


def test_a_date_is_read_by_the_hosts_clock():
    now, then = (f"Wed, 21 Oct 2015 07:{minute}:00 GMT" for minute in (28, 30))
    assert download._retry_after({"Date": now, "Retry-After": then}) == 120
    assert download._retry_after({"Retry-After": then}) == 0
    assert download._retry_after({"Retry-After": "soon"}) is None


@pytest.mark.parametrize(
    "faults", [[(429, "86400")], [(429, None)] * 11], ids=["a day", "for ever"]
)
def test_an_endless_wait_is_not_sat_through(server, monkeypatch, capsys, faults):
    monkeypatch.setattr(download, "_DEFAULT_WAIT_SECONDS", 0.0)
    server.faults["design_train.txt"] = list(faults)
    assert server.run() == 2
    assert "limits the rate of requests, and asks for" in capsys.readouterr().err


@pytest.mark.skipif(os.name != "posix", reason="there is no umask")
@pytest.mark.parametrize(("umask", "mode"), [(0o022, 0o644), (0o007, 0o660)])
def test_files_honour_the_umask(server, tmp_path, umask, mode):
    before = os.umask(umask)
    try:
        assert server.run() == 0
    finally:
        os.umask(before)
    assert {(tmp_path / name).stat().st_mode & 0o777 for name in FILES} == {mode}


def test_urls_are_those_of_the_pinned_commit():
    assert download.remote_path("mira-titan", "STEP163/pk_E001_test.dat") == (
        "a3a40fafc537c9cc3331559407fb1306a6e6d71e/Mira-Titan-IV-Data/"
        "Mira-Titan-2021/STEP163/pk_E001_test.dat"
    )
    correction, design = (
        download.remote_path("goku-narrow", name).partition("/")[2]
        for name in ("corrections/correction_pplusf-1.0000.txt", "folder/kf.txt")
    )
    assert correction == "emulator/pre-trained/goku-n/correction_pplusf-1.0000.txt"
    assert design == "data/narrow/folder/kf.txt"


@pytest.mark.parametrize("suite", download.DOWNLOADS)
def test_checksums_are_those_of_the_real_files(data, suite):
    digests = {name: hashlib.sha256(b).hexdigest() for name, b in contents(data / suite).items()}
    if suite != "aemulus-nu":  # Only this suite's licence is fetched with its data.
        digests.pop("LICENSE", None)
    assert download.checksums(suite) == digests
