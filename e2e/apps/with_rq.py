"""RQ: a job, a scheduled one, a retry, a failure and a dependency."""

from datetime import timedelta

from queues import client, fails_at_first, main, wait_until
from rq import Queue, Retry, Worker

queue = Queue(connection=client)


def note(number):
    client.sadd("done", number)
    return number


def flaky(name):
    assert not fails_at_first(name)


def check():
    first = queue.enqueue("with_rq.note", 7)
    later = queue.enqueue_in(timedelta(seconds=1), "with_rq.note", 8)
    retried = queue.enqueue("with_rq.flaky", "retried", retry=Retry(max=1))
    dependent = queue.enqueue("with_rq.note", 9, depends_on=later)
    failed = queue.enqueue("with_rq.flaky", "failed")
    wait_until("the jobs", lambda: all(job.is_finished for job in [first, later, retried, dependent]))
    assert [job.return_value() for job in [first, later, dependent]] == [7, 8, 9]
    wait_until("the failure", lambda: failed.id in queue.failed_job_registry)
    queue.failed_job_registry.requeue(failed.id)
    wait_until("the job that was put back", lambda: failed.is_finished)


def work():
    Worker([Queue("urgent", connection=client), queue], connection=client).work(with_scheduler=True)


if __name__ == "__main__":
    main(work, lambda number: queue.enqueue("with_rq.note", number), check)
