// Bull: a job, a delayed one and a retry.
const assert = require("node:assert/strict");
const Queue = require("bull");
const { connection, handle, main } = require("./queues");

const queue = new Queue("mail", { redis: connection });

async function check() {
  const jobs = [
    await queue.add({ number: 7 }),
    await queue.add({ number: 8 }, { delay: 300 }),
    await queue.add({ number: 9, isFlaky: true }, { attempts: 2 }),
  ];
  assert.deepEqual(await Promise.all(jobs.map((job) => job.finished())), [7, 8, 9]);
}

main({ work: () => queue.process(4, handle), enqueue: (number) => queue.add({ number }), check });
