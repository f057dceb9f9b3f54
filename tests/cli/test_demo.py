"""The page, in real Chromium. Nothing but the page's own server can be reached from it."""

import asyncio
import http.client
import os
import re
import shutil
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import cv2
import numpy as np
import pytest
from helpers import encode, synthetic_frames
from playwright.sync_api import expect, sync_playwright

from vlphys import pipeline
from vlphys.cli.page import app
from vlphys.utils.parallel import quiet_opencv

NO_OTHER_HOST = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--disable-quic"]
NO_OTHER_HOST += ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
FAKE_CAMERA = ["--use-fake-device-for-media-stream", "--use-fake-ui-for-media-stream"]
expect.set_options(timeout=60_000)


@pytest.fixture
def page(tmp_path):
    """Its camera plays 90 bpm. Four seconds hold whole beats, so the loop has no seam."""
    frames = synthetic_frames(90, np.arange(60) / 15, frame_size=(192, 160), pulse_depth=0.012)
    camera = encode(tmp_path / "camera.y4m", list(frames), "wrapped_avframe")
    with sync_playwright() as playwright:
        paths = [*map(shutil.which, ("chromium", "chromium-browser")), playwright.chromium.executable_path]
        if not (found := [path for path in paths if path and Path(path).is_file()]):
            missing = pytest.fail if os.environ.get("VLPHYS_NEEDS_BROWSER") else pytest.skip
            missing("needs Chromium: run `playwright install chromium`")
        flags = [*NO_OTHER_HOST, *FAKE_CAMERA, f"--use-file-for-fake-video-capture={camera}"]
        yield playwright.chromium.launch(executable_path=found[0], args=flags).new_page()


@pytest.fixture
def address(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    (tmp_path / "server").mkdir()
    command = [sys.executable, "-u", "-m", "vlphys", "demo", "--port", str(port), "--max_upload_mb", "8"]
    environment = os.environ | {"TMPDIR": str(tmp_path / "server")}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=environment, **pipes) as server:
        try:
            assert any(f"127.0.0.1:{port}" in line for line in server.stdout)
            yield f"http://127.0.0.1:{port}"
        finally:
            server.terminate()
            _, complaints = server.communicate()
    assert (server.returncode, complaints) == (0, "")
    assert not list((tmp_path / "server").glob("vlphys-demo-*"))


def test_an_upload_the_example_the_camera_and_bad_files(page, address, video, tmp_path):
    asked, rate, status = [], page.locator("#rate"), page.locator("#status")
    page.on("request", lambda request: asked.append(request.url))
    page.goto(address)
    page.locator("#file").set_input_files(video)
    expect(rate).to_have_text("81")
    expect(page.locator("#interval")).to_contain_text("90% interval")
    whole = page.locator("#chart").screenshot()
    page.locator("#zoom-in").click()
    assert page.locator("#chart").screenshot() != whole
    with page.expect_download() as download:
        page.locator("#save-csv").click()
    assert np.loadtxt(download.value.path(), delimiter=",", skiprows=1).shape == (270, 2)

    for name, content, words in (
        ("bad.mp4", b"no video" * 99, "Cannot be decoded"),
        ("big.mp4", bytes(9 * 2**20), "exceeds"),
    ):
        (tmp_path / name).write_bytes(content)
        page.locator("#file").set_input_files(tmp_path / name)
        expect(status).to_contain_text(words)
        expect(rate).to_be_hidden()

    page.set_viewport_size({"width": 360, "height": 740})
    page.locator("#example").click()
    expect(rate).to_have_text(re.compile("^6[6-9]$"))
    expect(page.locator("#breathing_rate_per_min b")).to_have_text(re.compile(r"^1[34]\.\d$"))
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert "--" not in page.inner_text("body")

    page.get_by_role("tab", name="Live").click()
    page.get_by_text("Start the camera").click()
    expect(rate).to_have_text(re.compile("^(8[7-9]|9[0-3])$"))
    page.get_by_role("tab", name="Record").click()
    page.get_by_text("Start recording").click()
    expect(status).to_contain_text(re.compile("Recording: [2-5] s"))
    page.get_by_text("Stop", exact=True).click()
    expect(status).to_contain_text("Too short")
    assert [path for path in (tmp_path / "server").rglob("*") if path.is_file()] == []
    assert [url for url in asked if url.startswith("http") and not url.startswith(address)] == []


def answer_of(address, path, body=None, **headers):
    connection = http.client.HTTPConnection(address.removeprefix("http://"))
    connection.request("POST" if body else "GET", path, body, headers | {"Content-Type": app.BODY_TYPE})
    return connection.getresponse()


def test_the_page_answers_only_under_its_own_name(address):
    headers = [{}, {"Host": "other.example"}, {"Origin": "http://other.example"}]
    assert [answer_of(address, "/limits", **some).status for some in headers] == [200, 403, 403]


def test_the_page_tries_no_file_that_a_playlist_names(address):
    answer = answer_of(address, "/measure", b"ffconcat version 1.0\nfile missing.mp4\n")
    assert answer.status == 422
    assert b"no playlist" in answer.read()


def test_opencv_stays_quiet_for_a_visitor_who_comes_while_another_leaves():
    log = getattr(cv2.utils, "logging", cv2)
    usual = log.getLogLevel()

    def level_after(seconds):
        with quiet_opencv():
            time.sleep(seconds)
            return log.getLogLevel()

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(level_after, [0.05, 0.2])) == [0, 0]
    assert log.getLogLevel() == usual > 0


def test_uploads_queue_and_those_that_stall_or_are_left_are_dropped(monkeypatch):
    page, running, overlaps, finished, ended = app.Page(pipeline("pos"), 1), [], [], [], []

    def results(path, name, work):
        overlaps.append(len(running))
        running.append(name)
        try:
            for step in range({"left": 50, "a": 12}.get(name, 2)):
                time.sleep(0.05)
                work.note(step)
        finally:
            running.remove(name)
        return finished.append(name) or {}

    async def upload(name):
        async def receive():
            if not messages and not name.startswith("left"):
                await asyncio.Event().wait()
            return messages.pop() if messages else {"type": "http.disconnect"}

        async def send(message):
            sent.append(message)

        messages, sent = [{"type": "http.request", "body": b"x", "more_body": name == "stalled"}], []
        headers = [(b"host", b"localhost"), (b"content-type", app.BODY_TYPE.encode())]
        scope = {"type": "http", "method": "POST", "path": "/measure", "query_string": f"name={name}".encode()}
        await page.app(scope | {"headers": headers}, receive, send)
        return ended.append(name) or sent[0]["status"]

    async def all_at_once():
        return await asyncio.wait_for(asyncio.gather(*map(upload, ("left", "a", "b", "left_waiting", "stalled"))), 60)

    monkeypatch.setattr(page, "_results", results)
    monkeypatch.setattr(app, "STALLED_S", 0.3)
    assert asyncio.run(all_at_once()) == [422, 200, 200, 422, 422]
    assert ended[-2:] == ["a", "b"]
    assert (finished, overlaps, page._uploads) == (["a", "b"], [0, 0, 0], {})


def test_scripts_have_their_type_whatever_the_system_says():
    script = "import mimetypes as m; m.add_type('text/plain', '.js'); import vlphys.cli.page.app"
    script += "; print(m.guess_type('a.js'))"
    assert "text/javascript" in subprocess.check_output([sys.executable, "-c", script], text=True)
