"""The page, in real Chromium. Nothing but the page's own server can be reached from it."""

import os
import re
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

NO_OTHER_HOST = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--disable-background-networking"]
expect.set_options(timeout=60_000)


@pytest.fixture
def page():
    with sync_playwright() as playwright:
        paths = [*map(shutil.which, ("chromium", "chromium-browser")), playwright.chromium.executable_path]
        if not (found := [path for path in paths if path and Path(path).is_file()]):
            missing = pytest.fail if os.environ.get("VLPHYS_NEEDS_BROWSER") else pytest.skip
            missing("needs Chromium: run `playwright install chromium`")
        yield playwright.chromium.launch(executable_path=found[0], args=NO_OTHER_HOST).new_page()


@pytest.fixture
def address(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    (tmp_path / "server").mkdir()
    command = [sys.executable, "-u", "-m", "vlphys", "demo", "--port", str(port), "--max_upload_mb", "8"]
    environment = os.environ | {"TMPDIR": str(tmp_path / "server")}
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as server:
        try:
            assert any(f"127.0.0.1:{port}" in line for line in server.stdout)
            yield f"http://127.0.0.1:{port}"
        finally:
            server.terminate()
    assert not list((tmp_path / "server").glob("vlphys-demo-*"))


def test_a_good_video_a_bad_one_and_one_too_large(page, address, video, tmp_path):
    def upload(path):
        page.locator("input[type=file]").set_input_files(path)

    asked, result = [], page.get_by_label("Result")
    page.on("request", lambda request: asked.append(request.url))
    page.goto(address)
    upload(video)
    expect(result).to_have_value(re.compile(r"^video\.mp4: 8[01]\.\d bpm, quality"))
    expect(page.get_by_alt_text("The tracked face")).to_be_visible()
    expect(page.locator("#plot img")).to_be_visible()

    (tmp_path / "bad.mp4").write_text("not a video\n" * 100)
    upload(tmp_path / "bad.mp4")
    expect(result).to_have_value(re.compile(r"^Error: bad\.mp4: cannot be decoded"))
    expect(page.get_by_alt_text("The tracked face")).to_have_count(0)

    (tmp_path / "large.mp4").write_bytes(bytes(9 * 2**20))
    upload(tmp_path / "large.mp4")
    expect(page.get_by_text(re.compile("exceed", re.IGNORECASE)).first).to_be_visible()
    assert [path for path in (tmp_path / "server").rglob("*") if path.is_file()] == []
    assert [url for url in asked if url.startswith("http") and not url.startswith(address)] == []
