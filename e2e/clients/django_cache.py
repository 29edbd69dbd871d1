"""Django's own Redis cache backend, and sessions on it. The arguments are two members' Redis URLs."""

import sys

import django
from django.conf import settings
from django.contrib.sessions.backends.cache import SessionStore
from django.core.cache import caches

BACKEND = "django.core.cache.backends.redis.RedisCache"
locations = zip(["default", "other"], sys.argv[1:])
settings.configure(
    SECRET_KEY="test",
    CACHES={name: {"BACKEND": BACKEND, "LOCATION": url} for name, url in locations},
)
django.setup()
one, other = caches["default"], caches["other"]

one.set_many({f"key{number}": [number] for number in range(50)}, timeout=100)
assert other.get_many(["key1", "key49", "none"]) == {"key1": [1], "key49": [49]}
assert one.add("count", 1) and not other.add("count", 5) and other.incr("count", 2) == 3
assert one.touch("count", None) and other.get_or_set("fresh", "made") == "made"
other.delete_many(["key1", "key2"])
assert not one.has_key("key1")

session = SessionStore()
session["cart"] = ["kettle"]
session.create()
session.cycle_key()
assert SessionStore(session.session_key)["cart"] == ["kettle"]
assert other.clear() and one.get("count") is None
