// Express sessions through connect-redis and node-redis. The arguments are two members' Redis URLs.
const assert = require("node:assert/strict");
const { once } = require("node:events");
const { RedisStore } = require("connect-redis");
const express = require("express");
const session = require("express-session");
const { createClient } = require("redis");

async function start(url) {
  const store = new RedisStore({ client: await createClient({ url }).connect() });
  const app = express().use(session({ store, secret: "test", resave: false, saveUninitialized: false }));
  app.get("/", (request, response) => response.json((request.session.visits = (request.session.visits ?? 0) + 1)));
  const server = app.listen(0, "127.0.0.1");
  await once(server, "listening");
  return { store, url: `http://127.0.0.1:${server.address().port}/` };
}

async function main() {
  const [one, other] = await Promise.all(process.argv.slice(2).map(start));
  const first = await fetch(one.url);
  const headers = { cookie: first.headers.get("set-cookie").split(";")[0] };
  assert.deepEqual([await first.json(), await (await fetch(other.url, { headers })).json()], [1, 2]);
  assert.deepEqual((await one.store.all()).map((found) => found.visits), [2]);
  await other.store.clear();
  assert.equal(await one.store.length(), 0);
  process.exit(0);
}

main();
