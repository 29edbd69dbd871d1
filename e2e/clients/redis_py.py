"""redis-py with default settings. The arguments are two members' Redis URLs."""

import sys
import time

import redis
from redis.cache import CacheConfig

one, other = (redis.Redis.from_url(url) for url in sys.argv[1:])

assert one.set("greeting", "hello", ex=100) and other.get("greeting") == b"hello"
assert one.hset("user", mapping={"name": "Ada", "visits": 1}) == 2 and other.hincrby("user", "visits") == 2
assert one.zadd("scores", {"a": 1.5, "b": 0.5}) == 2
assert [tuple(pair) for pair in other.zrange("scores", 0, -1, withscores=True)] == [(b"b", 0.5), (b"a", 1.5)]

with one.lock("lock", timeout=60) as lock:
    assert not other.lock("lock").acquire(blocking=False)
    assert lock.extend(60) and lock.reacquire() and lock.owned()
assert other.lock("lock").acquire(blocking=False)

with one.pipeline() as watching:
    watching.watch("greeting")
    other.set("greeting", "changed")
    watching.multi()
    watching.set("greeting", "stale")
    try:
        watching.execute()
        raise AssertionError("the transaction ran")
    except redis.WatchError:
        assert one.get("greeting") == b"changed"

# It sends all of this before it reads any reply. The default of 5 s for that would make this a test of speed.
one.set("large", "v" * 1000)
batch = redis.Redis.from_url(sys.argv[1], socket_timeout=120).pipeline(transaction=False)
for _ in range(60_000):
    batch.get("large")
    batch.echo("e" * 50)
assert len(batch.execute()) == 120_000

subscription = other.pubsub()
subscription.subscribe("news")
assert subscription.get_message(timeout=60)["type"] == "subscribe"
assert one.publish("news", "extra") == 1 and subscription.get_message(timeout=60)["data"] == b"extra"
assert set(one.scan_iter()) == {b"greeting", b"user", b"scores", b"lock", b"large"}

# It keeps a cache of its own only with a server that says it is 7.4 or later.
caching = redis.Redis.from_url(sys.argv[1], protocol=3, cache_config=CacheConfig())
assert caching.get("greeting") == b"changed" and caching.get_cache().size == 1
other.set("greeting", "again")
deadline = time.monotonic() + 60
while caching.get("greeting") != b"again":
    assert time.monotonic() < deadline
