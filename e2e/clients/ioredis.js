// ioredis with default settings. The arguments are two members' Redis URLs.
const assert = require("node:assert/strict");
const { once } = require("node:events");
const Redis = require("ioredis");

async function main() {
  const [one, other] = process.argv.slice(2).map((url) => new Redis(url));
  assert.deepEqual(await one.multi().set("a", 1).incr("a").set("b", 2).exec(), [[null, "OK"], [null, 2], [null, "OK"]]);
  other.defineCommand("add", { numberOfKeys: 1, lua: "return redis.call('incrby', KEYS[1], ARGV[1])" });
  assert.deepEqual([await other.add("a", 3), await other.add("a", 1)], [5, 6]);
  assert.deepEqual((await one.scanStream().toArray()).flat().sort(), ["a", "b"]);

  await other.psubscribe("__keyevent@1__:expired");
  const expired = once(other, "pmessage");
  await one.pexpire("b", 1);
  assert.equal((await expired)[2], "b");
  await Promise.all([one.quit(), other.quit()]);
}

main();
