"""Dramatiq, whose broker is one script that builds its keys' names: a message, a delay, a retry and a result."""

import threading

import dramatiq
from dramatiq.brokers.redis import RedisBroker
from dramatiq.results import Results
from dramatiq.results.backends import RedisBackend
from queues import URL, client, fails_at_first, main

broker = RedisBroker(url=URL)
broker.add_middleware(Results(backend=RedisBackend(url=URL)))
dramatiq.set_broker(broker)


@dramatiq.actor(store_results=True)
def note(number):
    client.sadd("done", number)
    return number


@dramatiq.actor(store_results=True, min_backoff=100)
def flaky():
    assert not fails_at_first("flaky")
    return "again"


def check():
    messages = [note.send(7), note.send_with_options(args=[8], delay=300), flaky.send()]
    assert [message.get_result(block=True, timeout=120_000) for message in messages] == [7, 8, "again"]


def work():
    dramatiq.Worker(broker).start()
    threading.Event().wait()


main(work, note.send, check)
