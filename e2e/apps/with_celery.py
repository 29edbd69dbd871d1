"""Celery, with Redis as broker and result store: a task, a retry, a countdown and a chord."""

from celery import Celery, chord
from queues import URL, client, fails_at_first, main

app = Celery("with_celery", broker=URL, backend=URL)


@app.task(name="note")
def note(number):
    client.sadd("done", number)
    return number


@app.task(name="total")
def total(numbers):
    return sum(numbers)


@app.task(name="flaky", bind=True)
def flaky(task):
    if fails_at_first("flaky"):
        raise task.retry(countdown=0.2)
    return task.request.retries


def check():
    assert note.delay(7).get(timeout=120) == 7
    assert flaky.delay().get(timeout=120) == 1
    assert note.apply_async([8], countdown=0.3).get(timeout=120) == 8
    assert chord(note.s(number) for number in range(20))(total.s()).get(timeout=120) == 190


main(lambda: app.worker_main(["worker", "--concurrency=2"]), note.delay, check)
