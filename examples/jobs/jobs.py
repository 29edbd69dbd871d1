"""The queue, and the one kind of job that goes into it. RQ is as it would be with any Redis."""

import os
from collections import Counter

from redis import Redis
from rq import Queue

connection = Redis.from_url(os.environ.get("REDIS_URL", "redis://default:secret@localhost:6379/1"))
queue = Queue("texts", connection=connection)


def count_words(text: str) -> str:
    return "".join(f"{word} {count}\n" for word, count in Counter(text.lower().split()).most_common(10))
