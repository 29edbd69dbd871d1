"""Takes jobs from the queue, whichever pod has put them there."""

from jobs import connection, queue
from rq import Worker

if __name__ == "__main__":
    Worker([queue], connection=connection).work()
