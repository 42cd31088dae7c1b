"""Stand-ins for the Hugging Face Hub on loopback, for the real clients to talk to."""

import base64
import hashlib
import json
import re
import threading
import time
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from unittest import mock
from urllib.parse import unquote, urlsplit


class Handler(BaseHTTPRequestHandler):
    @property
    def route(self):
        return unquote(urlsplit(self.path).path)

    def reply(self, status, content, headers=None):
        """Sends bytes as they are, and anything else as JSON."""
        content = content if isinstance(content, bytes) else json.dumps(content).encode()
        self.send_response(status)
        for name, value in {"Content-Length": len(content), **(headers or {})}.items():
            self.send_header(name, str(value))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(content)

    def log_message(self, *arguments):
        pass


@contextmanager
def serving(handler, home, state=None):
    """Yields the variables that point a client at `handler` alone. None unsets a variable."""
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        server.state = state
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield {
                "HF_ENDPOINT": f"http://127.0.0.1:{server.server_port}",
                "HF_HOME": home,
                "HF_HUB_OFFLINE": None,
                "HF_TOKEN": None,
                "HF_UPDATE_DOWNLOAD_COUNTS": 0,
                "HF_HUB_DISABLE_TELEMETRY": 1,
                "HF_HUB_DISABLE_UPDATE_CHECK": 1,
                "HF_HUB_DISABLE_XET": 1,
            }
        finally:
            server.shutdown()


@dataclass
class Published:
    """The state of a `DownloadHub`: the files of each repository, at each of its revisions."""

    repositories: dict[str, dict[str, dict[str, bytes]]]
    branches: dict[str, str] = field(default_factory=dict)  # the revision that each points to
    failure: str | None = None  # how every request is answered: one of FAILURES
    requests: list[str] = field(default_factory=list)
    connections: int = 0


FAILURES = {
    "limited": (429, {"RateLimit": '"api";r=0;t=7'}),
    "down": (503, {}),
    "silent": None,
    "deleted": (404, {"X-Error-Code": "RepoNotFound"}),
    "gated": (403, {"X-Error-Code": "GatedRepo"}),
}
OUTAGES = {"limited": "rate limit", "down": "outage", "silent": "does not answer"}


@contextmanager
def serving_this_process(state, home):
    """Serves `state` to the libraries in this process, which have read their variables already."""
    with serving(DownloadHub, home, state) as variables, ExitStack() as stack:
        address = variables["HF_ENDPOINT"]
        values = {
            "huggingface_hub.constants.ENDPOINT": address,
            "huggingface_hub.constants.HUGGINGFACE_CO_URL_TEMPLATE": (
                address + "/{repo_id}/resolve/{revision}/{filename}"
            ),
            "huggingface_hub.constants.HF_HUB_CACHE": str(home / "hub"),
            "huggingface_hub.constants.HF_HUB_OFFLINE": False,
            "huggingface_hub.constants.HF_HUB_DISABLE_TELEMETRY": True,
            "huggingface_hub.constants.HF_HUB_DISABLE_XET": True,
            "huggingface_hub.hf_api.api.endpoint": address,
            "huggingface_hub.utils._http.time": mock.Mock(wraps=time, sleep=mock.Mock()),
            "transformers.utils.hub._hf_api": None,
            "transformers.dynamic_module_utils.HF_MODULES_CACHE": str(home / "modules"),
            "datasets.config.HF_ENDPOINT": address,
            "datasets.config.HF_HUB_OFFLINE": False,
            "datasets.config.HF_DATASETS_CACHE": home / "datasets",
            "datasets.config.HF_UPDATE_DOWNLOAD_COUNTS": False,
            "datasets.config.USE_PARQUET_EXPORT": False,  # it would ask a server other than the hub
        }
        for name, value in values.items():
            stack.enter_context(mock.patch(name, value))
        forget_commits()
        stack.callback(forget_commits)
        yield variables


def offline():
    return mock.patch("huggingface_hub.constants.HF_HUB_OFFLINE", True)


def forget_commits():
    """Makes this process ask the hub again, as a new command would."""
    from huggingface_hub import HfFileSystem

    from cluster_ds.models import hub

    HfFileSystem.clear_instance_cache()
    hub.forget_commits()


def commit_of(revision):
    return hashlib.sha1(revision.encode()).hexdigest()


class DownloadHub(Handler):
    """Serves models and data sets whose files lie at the top. Only me/gated is gated."""

    def setup(self):
        self.server.state.connections += 1
        super().setup()

    def do_GET(self):
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        state = self.server.state
        state.requests.append(f"{self.command} {self.route}")
        if state.failure:
            answer = FAILURES[state.failure]
            return self.reply(answer[0], b"", answer[1]) if answer else None
        pattern = r"(?:/api)?(?:/datasets|/models)?/([\w-]+/[\w-]+)(?:/([\w-]+)/(\w+)/?(.*))?"
        match = re.fullmatch(pattern, self.route)
        name, action, revision, path = match.groups() if match else (None,) * 4
        if name == "me/gated":
            return self.reply(403, b"", {"X-Error-Code": "GatedRepo"})
        if not (revisions := state.repositories.get(name)):
            return self.reply(404, b"", {"X-Error-Code": "RepoNotFound"})
        wanted = revision or "main"
        if wanted not in revisions:
            wanted = state.branches.get(wanted, wanted)
        revision = next((r for r in revisions if wanted in (r, commit_of(r))), None)
        if revision is None:
            return self.reply(404, b"", {"X-Error-Code": "RevisionNotFound"})
        files, headers = revisions[revision], {"X-Repo-Commit": commit_of(revision)}
        digests = {n: hashlib.sha1(content).hexdigest() for n, content in files.items()}
        if action == "resolve" and path in files:
            return self.reply(200, files[path], {**headers, "ETag": digests[path]})
        if action == "resolve" or path:
            return self.reply(404, b"", {**headers, "X-Error-Code": "EntryNotFound"})
        if action in ("tree", "paths-info"):
            sizes = {n: len(content) for n, content in files.items()}
            entries = [
                {"type": "file", "path": n, "size": sizes[n], "oid": digests[n]} for n in files
            ]
            return self.reply(200, entries)
        siblings = [{"rfilename": n} for n in files]
        return self.reply(200, {"id": name, "sha": commit_of(revision), "siblings": siblings})

    do_HEAD = do_POST = do_GET


@dataclass
class Repository:
    private: bool
    files: dict[str, bytes] = field(default_factory=dict)


@dataclass
class Models:
    """The state of a `ModelHub`, whose one user is `me`, of the organisation `Lab`."""

    repositories: dict[str, Repository] = field(default_factory=dict)
    large_files: dict[str, bytes] = field(default_factory=dict)  # by SHA-256
    refusal: str | None = None  # what a commit is answered with


class ModelHub(Handler):
    """Takes uploads of models, their weights by Git LFS. The tokens are `write` and `read`."""

    def do_GET(self):
        state, address = self.server.state, f"http://127.0.0.1:{self.server.server_port}"
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        role = self.headers.get("Authorization", "").removeprefix("Bearer ")
        if self.command == "PUT":
            state.large_files[hashlib.sha256(body).hexdigest()] = body
            return self.reply(200, b"")
        if role not in ("write", "read"):
            return self.reply(401, {"error": "Invalid credentials in Authorization header"})
        if self.route == "/api/whoami-v2":
            auth = {"accessToken": {"role": role}}
            return self.reply(200, {"name": "me", "orgs": [{"name": "Lab"}], "auth": auth})
        if self.route == "/api/validate-yaml":
            return self.reply(200, {})
        if self.route == "/api/repos/create":
            asked = json.loads(body)
            name = f"{asked['organization']}/{asked['name']}"
            new = Repository(asked.get("visibility") == "private" or bool(asked.get("private")))
            status = 200 if state.repositories.setdefault(name, new) is new else 409
            return self.reply(status, {"url": f"{address}/{name}"})
        if self.route.endswith(".git/info/lfs/objects/batch"):
            upload = {"actions": {"upload": {"href": f"{address}/large"}}}
            return self.reply(200, {"objects": [o | upload for o in json.loads(body)["objects"]]})
        match = re.fullmatch(r"/api/models/([^/]+/[^/]+)(?:/(\w+)/main/?)?", self.route)
        if not match or match[1] not in state.repositories:
            return self.reply(404, b"", {"X-Error-Code": "RepoNotFound"})
        return self._act_on(match[1], match[2], body, address)

    do_POST = do_PUT = do_GET

    def _act_on(self, name, action, body, address):
        state = self.server.state
        files, private = state.repositories[name].files, state.repositories[name].private
        if action == "tree":
            entries = [{"type": "file", "path": n, "size": 1, "oid": n} for n in files]
            return self.reply(200, entries)
        if action == "preupload":
            paths = [file["path"] for file in json.loads(body)["files"]]
            modes = {
                p: "lfs" if p.endswith((".safetensors", ".gguf")) else "regular" for p in paths
            }
            listed = [{"path": p, "uploadMode": m, "shouldIgnore": False} for p, m in modes.items()]
            return self.reply(200, {"files": listed})
        if action == "commit":
            if state.refusal:
                return self.reply(403, {"error": state.refusal})
            for line in map(json.loads, body.splitlines()):
                kind, value = line["key"], line["value"]
                if kind == "file":
                    files[value["path"]] = base64.b64decode(value["content"])
                elif kind == "lfsFile":
                    files[value["path"]] = state.large_files[value["oid"]]
                elif kind == "deletedFile":
                    del files[value["path"]]
            return self.reply(200, {"commitUrl": f"{address}/{name}/commit/c", "commitOid": "c"})
        siblings = [{"rfilename": n} for n in files]
        return self.reply(200, {"id": name, "sha": "a", "private": private, "siblings": siblings})
