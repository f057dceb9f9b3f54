"""Enough of the Hub's HTTP interface, on loopback, for the real client to push to and download from."""

import base64
import hashlib
import io
import json
import os
import re
import threading
import time
from contextlib import redirect_stderr, redirect_stdout
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace
from urllib.parse import unquote, urlsplit

import pytest

TOKEN, USER = "hf_mock", "ada"


def environment_for(home):
    """For another process that may use the mock, whose address is in HF_ENDPOINT already."""
    return os.environ | {"HF_HUB_OFFLINE": "0", "HF_TOKEN": TOKEN, "HF_HOME": str(home)}


def online(script, home):
    """Run Python that may use the mock, with its downloads in `home`. Gives what it printed."""
    from helpers import cli
    from huggingface_hub import constants

    stdout, stderr = io.StringIO(), io.StringIO()
    with pytest.MonkeyPatch.context() as patch, redirect_stdout(stdout), redirect_stderr(stderr):
        patch.setenv("HF_TOKEN", TOKEN)
        patch.setattr(constants, "HF_HUB_OFFLINE", False)
        patch.setattr(constants, "HF_HUB_CACHE", str(home / "hub"))
        exec(script, {"cli": cli})
    return SimpleNamespace(stdout=stdout.getvalue(), stderr=stderr.getvalue())


class MockHub(ThreadingHTTPServer):
    """`commits` maps a commit to its files; `branches` maps (repository, branch) to a commit.

    `faults` maps a repository to what its next requests meet: seconds of delay, or a status with its message.
    """

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.empty()
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def empty(self):
        self.commits, self.branches, self.refuses_commits = {"0" * 40: {}}, {}, False
        self.faults, self.tokens, self.fetched = {}, {TOKEN: {"role": "write"}}, []

    def add_folder(self, repository, folder):
        return self.add_commit(repository, "main", {file.name: file.read_bytes() for file in folder.iterdir()})

    def files(self, repository, revision="main"):
        return self.commits[self.branches.get((repository, revision), revision)]

    def add_commit(self, repository, branch, files, deleted=()):
        commit = hashlib.sha1(str(len(self.commits)).encode()).hexdigest()
        before = self.commits[self.branches.get((repository, branch), "0" * 40)]
        self.commits[commit] = {name: content for name, content in before.items() if name not in deleted} | files
        self.branches[repository, branch] = commit
        return commit


class _Handler(BaseHTTPRequestHandler):
    def log_message(self, *arguments):
        pass

    def reply(self, content, status=200, headers=()):
        body = content if isinstance(content, bytes) else json.dumps(content).encode()
        self.send_response(status)
        for name, value in {"Content-Length": len(body), **dict(headers)}.items():
            self.send_header(name, str(value))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def do_GET(self):
        hub, path = self.server, urlsplit(self.path).path
        if path == "/api/whoami-v2":
            token = hub.tokens.get(self.headers.get("Authorization", "").removeprefix("Bearer "))
            return self.reply({"name": USER, "auth": {"accessToken": token}}, 200 if token else 401)
        match = re.fullmatch(r"(?:/api/models)?/([^/]+/[^/]+)(?:/(revision|tree|resolve)/([^/]+)(?:/(.+))?)?", path)
        repository, action, revision, name = match.groups() if match else [None] * 4
        if hub.faults.get(repository):
            if isinstance(fault := hub.faults[repository].pop(0), tuple):
                return self.reply({"error": fault[1]}, fault[0], *fault[2:])
            time.sleep(fault)
        if (repository, "main") not in hub.branches:
            return self.reply({}, 404, {"X-Error-Code": "RepoNotFound"})
        commit = hub.branches.get((repository, revision or "main"), revision)
        if commit not in hub.commits:
            return self.reply({}, 404, {"X-Error-Code": "RevisionNotFound"})
        files = hub.commits[commit]
        digests = {path: hashlib.sha1(data).hexdigest() for path, data in files.items()}
        if action == "tree":
            return self.reply(
                [{"type": "file", "path": p, "size": len(files[p]), "oid": digests[p]} for p in files if not name]
            )
        if action != "resolve":
            return self.reply({"id": repository, "sha": commit, "siblings": [{"rfilename": p} for p in files]})
        if unquote(name) not in files:
            return self.reply({}, 404, {"X-Error-Code": "EntryNotFound", "X-Repo-Commit": commit})
        hub.fetched.append(f"{repository}/{unquote(name)}")
        return self.reply(
            files[unquote(name)], headers={"ETag": f'"{digests[unquote(name)]}"', "X-Repo-Commit": commit}
        )

    do_HEAD = do_GET

    def do_POST(self):
        hub, path = self.server, urlsplit(self.path).path
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if path == "/api/validate-yaml":
            return self.reply({"errors": [], "warnings": []})
        if self.headers.get("Authorization") != f"Bearer {TOKEN}":
            return self.reply({}, 401)
        if path == "/api/repos/create":
            request = json.loads(body)
            repository = f"{request.get('organization') or USER}/{request['name']}"
            hub.branches.setdefault((repository, "main"), "0" * 40)
            return self.reply({"url": f"{hub.url}/{repository}"})
        repository, action, branch = re.fullmatch(r"/api/models/([^/]+/[^/]+)/(\w+)/(.+)", path).groups()
        if action == "branch":
            hub.branches.setdefault((repository, branch), hub.branches[repository, "main"])
            return self.reply({})
        if action == "preupload":
            return self.reply(
                {
                    "files": [
                        {"path": f["path"], "uploadMode": "regular", "shouldIgnore": False}
                        for f in json.loads(body)["files"]
                    ]
                }
            )
        if hub.refuses_commits:
            return self.reply({"error": "storage quota exceeded"}, 403)
        lines = [(line["key"], line["value"]) for line in map(json.loads, body.splitlines())]
        added = {entry["path"]: base64.b64decode(entry["content"]) for key, entry in lines if key == "file"}
        deleted = [entry["path"] for key, entry in lines if key == "deletedFile"]
        commit = hub.add_commit(repository, branch, added, deleted)
        return self.reply({"commitOid": commit, "commitUrl": f"{hub.url}/{repository}/commit/{commit}"})
