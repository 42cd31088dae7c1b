"""Just enough of wandb's server, on loopback, to start and resume runs. It can be told to fail."""

import gzip
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        if self.headers["Content-Encoding"] == "gzip":
            body = gzip.decompress(body)
        if self.server.outage.exists():
            self.send_error(int(self.server.outage.read_text() or 503))
            return
        answer = self._stream if self.path.endswith("file_stream") else self._graphql
        reply = json.dumps(answer(json.loads(body)) if body.startswith(b"{") else {}).encode()
        self.send_response(200)
        self.send_header("Content-Length", str(len(reply)))
        self.end_headers()
        self.wfile.write(reply)

    def _stream(self, request):
        lines = request.get("files", {}).get("wandb-history.jsonl", {}).get("content", [])
        self.server.histories[self.path.split("/")[-2]] += lines
        return {}

    def _graphql(self, request):
        query, name = request.get("query", ""), (request.get("variables") or {}).get("name")
        project = {"id": "1", "name": "p", "entity": {"id": "1", "name": "e"}}
        if "upsertBucket" in query:
            self.server.histories.setdefault(name, [])
            bucket = {"id": name, "name": name, "displayName": name, "project": project}
            return {"data": {"upsertBucket": {"bucket": bucket}}}
        if "upsertView" in query:
            self.server.views.append(request["variables"])
            return {"data": {"upsertView": {"view": {"id": "1", "name": name}, "inserted": True}}}
        if "createRunFiles" in query:
            return {"data": {"createRunFiles": {"runID": "1", "uploadHeaders": [], "files": []}}}
        if "RunResumeStatus" in query and (history := self.server.histories.get(name)):
            bucket = {"id": name, "name": name, "historyTail": json.dumps(history[-1:])}
            bucket |= {"historyLineCount": len(history), "eventsLineCount": 0, "logLineCount": 0}
            bucket |= {"eventsTail": "[]", "summaryMetrics": "{}", "config": "{}"}
            return {"data": {"model": {**project, "bucket": {**bucket, "wandbConfig": '{"t":1}'}}}}
        return {"data": {"viewer": {"id": "1", "entity": "e", "username": "e", "flags": "{}"}}}

    def log_message(self, *_):
        pass


def serve(outage):
    """Starts the server, which fails while the file `outage` exists, with any status in it."""
    server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
    server.outage, server.histories, server.views = outage, {}, []
    threading.Thread(target=server.serve_forever, daemon=True).start()
    return server
