"""A loopback server that lists and serves a folder as S3 does."""

import hashlib
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qs, unquote, urlsplit

PAGE = 100


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        """Keep quiet."""

    def answer(self, status, content, *, sent=None):
        self.send_response(status)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content[:sent])

    def listing(self, query):
        files, start = self.server.files, int(query.get("continuation-token", [0])[0])
        keys = sorted(key for key in files if key.startswith(query["prefix"][0]))
        items = [
            f"<Contents><Key>{key}</Key><Size>{len(files[key])}</Size>"
            f"<ETag>&quot;{hashlib.md5(files[key]).hexdigest()}&quot;</ETag></Contents>"
            for key in keys[start : start + PAGE]
        ]
        if start + PAGE < len(keys):
            items.append(f"<NextContinuationToken>{start + PAGE}</NextContinuationToken>")
        space = "http://s3.amazonaws.com/doc/2006-03-01/"
        return f'<ListBucketResult xmlns="{space}">{"".join(items)}</ListBucketResult>'.encode()

    def do_GET(self):
        url = urlsplit(self.path)
        if url.query:
            return self.answer(200, self.listing(parse_qs(url.query)))
        key = unquote(url.path).removeprefix("/bucket/")
        start = int(self.headers.get("Range", "bytes=0-")[6:-1])
        self.server.requests.append((key, start))
        content, fault = self.server.files[key], self.server.faults.get(key)
        if fault == "corrupt":
            return self.answer(200, content[::-1])
        if fault == "no ranges":
            return self.answer(200, content)
        sent = 100 if fault == "cut" else None
        return self.answer(206 if start else 200, content[start:], sent=sent)


@contextmanager
def serving(files):
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.files, server.faults, server.requests = files, {}, []
        server.url = f"http://127.0.0.1:{server.server_port}/bucket"
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        try:
            yield server
        finally:
            server.shutdown()
            thread.join()
