"""Huey: a task, a scheduled one, a retry and a pipeline."""

from huey import RedisHuey
from queues import URL, client, fails_at_first, main

huey = RedisHuey(url=URL)


@huey.task()
def note(number):
    client.sadd("done", number)
    return number


@huey.task(retries=1)
def flaky():
    assert not fails_at_first("flaky")
    client.rpush("retried", 1)


def check():
    flaky()
    results = [note(7), note.schedule((8,), delay=1)]
    assert [result.get(blocking=True, timeout=120) for result in results] == [7, 8]
    assert huey.enqueue(note.s(9).then(note)).get(blocking=True, timeout=120) == [9, 9]
    assert client.blpop(["retried"], 120)


main(huey.create_consumer(workers=2).run, note, check)
