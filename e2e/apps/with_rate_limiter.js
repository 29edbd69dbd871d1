// rate-limiter-flexible, shared by two members. The arguments are their addresses.
const assert = require("node:assert/strict");
const Redis = require("ioredis");
const { RateLimiterRedis } = require("rate-limiter-flexible");

async function main() {
  const clients = process.argv.slice(2).map((address) => new Redis(`redis://${address}`));
  const limiters = clients.map((storeClient) => new RateLimiterRedis({ storeClient, points: 10, duration: 3600 }));
  const outcomes = await Promise.allSettled(Array.from({ length: 30 }, (_, at) => limiters[at % 2].consume("ada")));
  assert.equal(outcomes.filter(({ status }) => status === "fulfilled").length, 10);
  assert.equal((await limiters[0].get("ada")).consumedPoints, 30);
  await Promise.all(clients.map((client) => client.quit()));
}

main();
