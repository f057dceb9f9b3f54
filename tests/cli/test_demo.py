"""The page, in real Chromium. Nothing but the page's own server can be reached from it."""

import os
import re
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

from vlphys.cli.page.app import sweep

NO_OTHER_HOST = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--disable-quic"]
NO_OTHER_HOST += ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
FAKE_CAMERA = ["--use-fake-device-for-media-stream", "--use-fake-ui-for-media-stream"]
expect.set_options(timeout=60_000)


@pytest.fixture
def page():
    with sync_playwright() as playwright:
        paths = [*map(shutil.which, ("chromium", "chromium-browser")), playwright.chromium.executable_path]
        if not (found := [path for path in paths if path and Path(path).is_file()]):
            missing = pytest.fail if os.environ.get("VLPHYS_NEEDS_BROWSER") else pytest.skip
            missing("needs Chromium: run `playwright install chromium`")
        yield playwright.chromium.launch(executable_path=found[0], args=NO_OTHER_HOST + FAKE_CAMERA).new_page()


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
            server.communicate()
    assert server.returncode == 0 and not list((tmp_path / "server").glob("vlphys-demo-*"))


def test_a_good_video_a_bad_one_a_recording_and_a_file_too_large(page, address, video, tmp_path):
    def upload(path):
        page.locator("input[type=file]").first.set_input_files(path)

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

    page.get_by_role("tab", name="Record").click()
    page.get_by_text("Click to Access Webcam").click()
    page.wait_for_function("document.querySelector('video')?.currentTime > 0.5")
    page.get_by_label("start recording").click()
    page.wait_for_function("document.querySelector('video').currentTime > 4")
    page.get_by_label("start recording").click()
    expect(result).to_have_value(re.compile(r"^Error: \w+\.webm: "))  # Chromium's test picture has no face
    (uploads,) = (tmp_path / "server").glob("vlphys-demo-*")
    sweep(uploads, time.time() + 61)  # takes the start of the refused file, and no whole upload
    assert [path for path in (tmp_path / "server").rglob("*") if path.is_file()] == []
    assert [url for url in asked if url.startswith("http") and not url.startswith(address)] == []
