import collections
import hashlib
import http.server
import threading

import pytest

from dgpfco_jax import cli
from dgpfco_jax.io import download

FILES = {"design_train.txt": b"0.5 " * 500, "STEP499/pk_M001_test.dat": b"1.0 " * 9000}
PATHS = {f"/{download.remote_path('mira-titan', name)}": name for name in FILES}


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        name = PATHS[self.path]
        self.server.asked[name] += 1
        fault = self.server.faults[name].pop(0) if self.server.faults[name] else None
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
        url = f"http://127.0.0.1:{made.server_port}"
        made.run = lambda: cli.main(["download", "mira-titan", str(tmp_path), "--base-url", url])
        threading.Thread(target=made.serve_forever, args=(0.02,), daemon=True).start()
        yield made
        made.shutdown()


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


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


def test_urls_are_those_of_the_pinned_commit():
    assert download.remote_path("mira-titan", "STEP163/pk_E001_test.dat") == (
        "a3a40fafc537c9cc3331559407fb1306a6e6d71e/Mira-Titan-IV-Data/"
        "Mira-Titan-2021/STEP163/pk_E001_test.dat"
    )


@pytest.mark.parametrize("suite", download.SUITES)
def test_checksums_are_those_of_the_real_files(data, suite):
    digests = {name: hashlib.sha256(b).hexdigest() for name, b in contents(data / suite).items()}
    assert download.checksums(suite) == digests
