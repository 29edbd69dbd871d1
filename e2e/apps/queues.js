// What the JavaScript queues share. `e2e/tests/apps/queues.rs` says how each is called.
const readline = require("node:readline");
const Redis = require("ioredis");

const { hostname: host, port, username, password, pathname } = new URL(process.env.REDIS_URL);
const connection = { host, port: Number(port), username, password, db: Number(pathname.slice(1)) };
const client = new Redis(connection);

async function handle(job) {
  if (job.data.isFlaky && job.attemptsMade === 0) throw new Error("not yet");
  await client.sadd("done", job.data.number);
  return job.data.number;
}

async function main({ work, enqueue, ...others }) {
  const produce = async () => {
    for await (const line of readline.createInterface({ input: process.stdin })) {
      await enqueue(Number(line));
      console.log(line);
    }
  };
  if (process.argv[2] === "work") return work();
  await { produce, ...others }[process.argv[2]]();
  process.exit();
}

module.exports = { connection, handle, main };
