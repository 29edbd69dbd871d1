"""POST a text, and get the path at which its most frequent words will be."""

import os
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from jobs import count_words, queue

LONGEST = 100_000


class Texts(BaseHTTPRequestHandler):
    def say(self, status: int, text: str) -> None:
        page = text.encode()
        self.send_response(status)
        self.send_header("Content-Type", "text/plain; charset=utf-8")
        self.send_header("Content-Length", str(len(page)))
        self.end_headers()
        self.wfile.write(page)

    def do_POST(self) -> None:
        length = self.headers.get("Content-Length", "")
        if not length.isdecimal() or int(length) > LONGEST:
            self.say(400, f"A text has up to {LONGEST} bytes\n")
            return
        job = queue.enqueue(count_words, self.rfile.read(int(length)).decode(errors="replace"))
        self.say(202, f"/{job.id}\n")

    def do_GET(self) -> None:
        name = self.path[1:]
        job = queue.fetch_job(name) if name.replace("-", "").isalnum() else None
        if job is None:
            self.say(404, "There is no such job\n")
        elif job.is_finished:
            self.say(200, str(job.return_value()))
        else:
            self.say(200, f"{job.get_status().value}\n")


if __name__ == "__main__":
    address = os.environ.get("HOST", "127.0.0.1"), int(os.environ.get("PORT", "8080"))
    ThreadingHTTPServer(address, Texts).serve_forever()
