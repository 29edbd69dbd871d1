"""What the Python queues share. `e2e/tests/apps/queues.rs` says how each is called."""

import os
import sys
import time

import redis

URL = os.environ["REDIS_URL"]
client = redis.Redis.from_url(URL)


def wait_until(what, holds):
    deadline = time.monotonic() + 120
    while not holds():
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)


def fails_at_first(name):
    return client.incr(f"tries:{name}") == 1


def main(work, enqueue, check):
    def produce():
        for line in sys.stdin:
            enqueue(int(line))
            print(line, end="", flush=True)

    {"work": work, "produce": produce, "check": check}[sys.argv[1]]()
