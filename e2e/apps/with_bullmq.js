// BullMQ: a job, a delayed one, a retry, a priority, a flow and queue events. `rush` is the load of the benchmark.
const assert = require("node:assert/strict");
const { FlowProducer, Queue, QueueEvents, Worker } = require("bullmq");
const { connection, handle, main } = require("./queues");

const queue = new Queue("mail", { connection });

async function sum(job) {
  return Object.values(await job.getChildrenValues()).reduce((all, one) => all + one);
}

function work() {
  new Worker("mail", (job) => (job.name === "sum" ? sum(job) : handle(job)), { connection, concurrency: 4 });
}

async function check() {
  const events = new QueueEvents("mail", { connection });
  const seen = [];
  events.on("delayed", ({ jobId }) => seen.push(jobId));
  await events.waitUntilReady();
  const children = [1, 2, 3].map((number) => ({ name: "note", queueName: "mail", data: { number } }));
  const jobs = [
    await queue.add("note", { number: 7 }),
    await queue.add("note", { number: 8 }, { delay: 300, jobId: "later" }),
    await queue.add("note", { number: 9, isFlaky: true }, { attempts: 2 }),
    await queue.add("note", { number: 10 }, { priority: 3 }),
    (await new FlowProducer({ connection }).add({ name: "sum", queueName: "mail", children })).job,
  ];
  assert.deepEqual(await Promise.all(jobs.map((job) => job.waitUntilFinished(events, 120_000))), [7, 8, 9, 10, 6]);
  assert.deepEqual([seen, await queue.getJobCounts("completed", "failed")], [["later"], { completed: 8, failed: 0 }]);
  await queue.obliterate({ force: true });
}

async function rush() {
  const [count, atOnce] = process.argv.slice(3).map(Number);
  let [added, done] = [0, 0];
  const add = async () => {
    while (added < count) await queue.add("note", { number: added++ }, { removeOnComplete: 100 });
  };
  const worker = new Worker("mail", async () => {}, { connection, concurrency: atOnce });
  const finished = new Promise((resolve) => worker.on("completed", () => ++done === count && resolve()));
  await Promise.all([finished, ...Array.from({ length: atOnce }, add)]);
}

main({ work, enqueue: (number) => queue.add("note", { number }), check, rush });
