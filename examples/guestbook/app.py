"""A guestbook that any number of pods serve alike, with nothing but a Redis client and localhost."""

import os
import socket
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import cast

import redis

KEPT = 20
LONGEST = 200
cache = redis.Redis.from_url(os.environ.get("LARDER_REDIS_URL", "redis://localhost:6379"), decode_responses=True)


class Guestbook(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        entries = cast(list[str], cache.zrevrange("entries", 0, -1))
        page = "\n".join([f"Visit {cache.incr('visits')}, served by {socket.gethostname()}", *entries, ""]).encode()
        self.send_response(200)
        self.send_header("Content-Type", "text/plain; charset=utf-8")
        self.send_header("Content-Length", str(len(page)))
        self.end_headers()
        self.wfile.write(page)

    def do_POST(self) -> None:
        length = self.headers.get("Content-Length", "")
        if not length.isdecimal() or not 0 < int(length) <= LONGEST:
            self.send_error(400, f"An entry has from 1 to {LONGEST} bytes")
            return
        entry = " ".join(self.rfile.read(int(length)).decode(errors="replace").split())
        # One key, so the two commands are one atomic change.
        both = cache.pipeline()
        both.zadd("entries", {entry: time.time()})
        both.zremrangebyrank("entries", 0, -KEPT - 1)
        both.execute()
        self.do_GET()


if __name__ == "__main__":
    address = os.environ.get("HOST", "127.0.0.1"), int(os.environ.get("PORT", "8080"))
    ThreadingHTTPServer(address, Guestbook).serve_forever()
