// The promises about keys, with requests that overlap and fetches that fail.

import assert from "node:assert/strict";
import { once } from "node:events";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { gzipSync } from "node:zlib";
import { codeOf, keyServer, newKey, path, start, times, until } from "./support.js";

const [key, next] = await times(2, newKey);
const [token, nextToken] = [await key.mint(), await next.mint()];
const fail = (response) => response.writeHead(500).end();
const never = () => {};

test("fifty uploads to a new instance share a fetch, and each reads its own body", async (t) => {
  const keys = await keyServer(t, [key], 300);
  const worker = await start(t, keys);
  const echoes = await times(50, (n) => worker.text("/echo", token, { method: "POST", body: `${n}`.repeat(5000) }));
  echoes.forEach((echo, n) => assert.equal(echo, `${n}`.repeat(5000)));
  assert.ok(keys.requests.length <= 2, `${keys.requests.length} fetches`);
});

test("fetches that overlap fail neither each other nor a token with a new key", async (t) => {
  const keys = await keyServer(t, [key], 200);
  const worker = await start(t, keys);
  assert.equal(await worker.code(token), "ok");
  const refreshes = times(40, (n) => sleep(7 * n).then(() => worker.text("/refresh")));
  await sleep(150);
  keys.keys = [key, next];
  assert.deepEqual([await worker.code(nextToken), ...(await refreshes)], ["ok", ...Array(40).fill("")]);
});

test("a withdrawn key stops within two periods and a fetch, even if each refresh is stopped", async (t) => {
  for (const cancels of [false, true]) {
    const keys = await keyServer(t, [key, next], 100);
    const worker = await start(t, keys, { refreshInterval: 500 }, { lacksWaitUntil: cancels });
    assert.equal(await worker.code(token), "ok");
    const withdrawnAt = performance.now();
    keys.keys = [next];
    if (cancels) keys.answer = (_, request) => request.socket.destroyed || calls.forEach((call) => call.reset());
    const [calls, accepted] = [[], []];
    while (performance.now() - withdrawnAt < 2500) {
      const [sentAfter, call] = [performance.now() - withdrawnAt, worker.begin("/", token)];
      call.end().on("response", (response) => response.statusCode === 200 && accepted.push(sentAfter));
      await once(call, "socket");
      calls.push(call.on("close", () => calls.splice(calls.indexOf(call), 1)));
      await sleep(25);
    }
    assert.ok(accepted.length > 0 && Math.max(...accepted) < 1100, `accepted after ${accepted} ms`);
    keys.answer = undefined;
    assert.deepEqual([await worker.code(token), await worker.code(nextToken)], ["unknown_key", "ok"]);
  }
});

test("a refresh that is due holds up no request, and outlasts the one that began it", async (t) => {
  const keys = await keyServer(t, [key]);
  const worker = await start(t, keys, { refreshInterval: 3000 });
  assert.equal(await worker.code(token), "ok");
  await sleep(3000);
  let release;
  keys.answer = (response) => (release = () => response.end(JSON.stringify({ keys: [next.jwk] })));
  assert.equal(await worker.code(token), "ok");
  await until("it fetches", () => release);
  assert.deepEqual(await times(5, () => worker.code(token)), Array(5).fill("ok"));
  release();
  await until("the keys are swapped", async () => (await worker.text("/status")).includes(next.jwk.kid));
  assert.equal(keys.requests.length, 2);
});

test("a refresh is sent before the rule or the handler can use up its request's connections", async (t) => {
  const worker = await start(t, await keyServer(t, [key]), { refreshInterval: 2000 }, { before: [path("calls.js")] });
  assert.equal(await worker.code(token), "ok");
  await sleep(2000).then(() => worker.text("/calls"));
  await worker.text("/upload", token, { method: "POST" });
  const RULES_TIMER = 1;
  const calls = JSON.parse(await worker.text("/calls")).filter((call) => ["fetch", RULES_TIMER].includes(call));
  assert.deepEqual(calls, ["fetch", RULES_TIMER]);
});

test("a cache that keeps whatever it may does not keep a withdrawn key alive", async (t) => {
  const keys = await keyServer(t, [key]);
  let kept;
  // The runtime sends `Pragma` only with the option that takes a fetch past Cloudflare's cache.
  keys.answer = (response, { headers }, body) => response.end(headers.pragma === "no-cache" ? body : (kept ??= body));
  const worker = await start(t, keys, { refreshInterval: 200 });
  assert.equal(await worker.code(token), "ok");
  keys.keys = [next];
  await sleep(500);
  assert.equal(await worker.code(token), "unknown_key");
});

test("headers with accents, in either encoding, do not keep the keys from being read", async (t) => {
  const keys = await keyServer(t, [key]);
  const inUtf8 = (text) => Buffer.from(text).toString("latin1");
  keys.answer = (response, _, body) =>
    response.writeHead(200, { server: "Genève", via: inUtf8("Genève"), etag: inUtf8('"è"') }).end(Buffer.from(body));
  // The runtime remarks on the accent in the tag that is sent back.
  const worker = await start(t, keys, {}, { mayComplain: true });
  assert.deepEqual([await worker.code(token), await worker.text("/refresh")], ["ok", ""]);
  assert.equal(keys.requests[1].headers["if-none-match"], inUtf8('"è"'));
});

test("an instance that was idle for two periods asks for the keys before it lets anyone in", async (t) => {
  const keys = await keyServer(t, [key], 100);
  const worker = await start(t, keys, { refreshInterval: 200 });
  assert.equal(await worker.code(token), "ok");
  keys.keys = [next];
  await sleep(500);
  assert.deepEqual(await times(10, () => worker.code(token)), Array(10).fill("unknown_key"));
});

test("a new key works at once, and unknown ones cause one fetch in a cooldown", async (t) => {
  const keys = await keyServer(t, [key], 50);
  const worker = await start(t, keys, { refetchCooldown: 60_000 });
  assert.equal(await worker.code(token), "ok");
  keys.keys = [key, next];
  assert.deepEqual(await times(10, () => worker.code(nextToken)), Array(10).fill("ok"));
  const unknown = await times(20, async (n) => worker.code(await key.mint(3600, `unknown ${n}`)));
  assert.deepEqual(unknown, Array(20).fill("unknown_key"));
  const asked = keys.requests.map(({ headers }) => [headers["cache-control"], headers.pragma]);
  assert.deepEqual(asked, [["no-cache", "no-cache"], ["no-cache, max-age=0", "no-cache"]]);
});

test("under a date that allows no way past the cache, no keys are fetched and the error names the date", async (t) => {
  const keys = await keyServer(t, [key]);
  const worker = await start(t, keys, {}, { date: "2024-11-10" });
  assert.deepEqual([await worker.code(token), keys.requests], ["keys_unavailable", []]);
  assert.match(await worker.text("/warm_up"), /set compatibility_date to 2024-11-11 or later/);
  assert.equal(await (await start(t, keys, {}, { date: "2024-11-11" })).code(token), "ok");
});

test("a late answer to a fetch that was overtaken brings no withdrawn key back", async (t) => {
  const keys = await keyServer(t, [key]);
  const worker = await start(t, keys);
  let release;
  keys.answer = (response, _, body) => (release = () => response.end(body));
  const first = worker.code(token);
  await until("it fetches", () => release);
  [keys.answer, keys.keys] = [undefined, [next]];
  assert.equal(await worker.text("/refresh"), "");
  release();
  assert.deepEqual([await first, await worker.code(token)], ["unknown_key", "unknown_key"]);
});

test("in an outage the held keys serve until max_stale, retries back off, and it ends with the outage", async (t) => {
  const keys = await keyServer(t, [key]);
  const worker = await start(t, keys, { refreshInterval: 400, refetchCooldown: 400, maxStale: 2500 });
  const begun = performance.now();
  assert.equal(await worker.code(token), "ok");
  keys.answer = fail;
  await until("the keys are stale", async () => (await times(3, () => worker.code(token))).includes("keys_unavailable"));
  const lasted = performance.now() - begun;
  assert.ok(lasted >= 2500, `refused after ${lasted} ms`);
  assert.ok(keys.requests.length <= 3 + lasted / 360, `${keys.requests.length} fetches in ${lasted} ms`);
  const refusal = await worker.send("/", token);
  assert.deepEqual([refusal.status, refusal.headers.get("retry-after")], [503, "1"]);
  keys.answer = undefined;
  await until("it recovers", async () => (await worker.code(token)) === "ok");
});

test("an unchanged key set is not sent again", async (t) => {
  const keys = await keyServer(t, [key]);
  keys.answer = (response, { headers }, body) =>
    headers["if-none-match"] === '"1"' ? response.writeHead(304).end() : response.setHeader("etag", '"1"').end(body);
  const worker = await start(t, keys);
  assert.deepEqual([await worker.code(token), await worker.text("/refresh"), await worker.code(token)], ["ok", "", "ok"]);
  assert.deepEqual(keys.requests.map(({ headers }) => headers["if-none-match"]), [undefined, '"1"']);
});

const padded = (body) => body + " ".repeat(256 * 1024);
const endless = (response) => {
  const pour = () => response.write(" ".repeat(65536), (error) => error || setTimeout(pour, 5));
  pour();
};
for (const [name, answer, cause] of [
  ["a redirect", (response) => response.writeHead(302, { location: "/elsewhere" }).end(), /302 Found, and redirects are not/],
  ["a large body", (response, _, body) => response.end(padded(body)), /larger than 256 KiB/],
  [
    "a body that is large when unzipped",
    (response, _, body) => response.setHeader("content-encoding", "gzip").end(gzipSync(padded(body))),
    /larger than 256 KiB/,
  ],
  ["an endless body", endless, /larger than 256 KiB/],
  ["no answer", never, /timed out after 2s before the server's answer began/],
  ["half an answer", (response) => response.write("{"), /timed out after 2s while reading/],
  ["a broken connection", (response) => response.destroy(), /social: Network connection lost/],
]) {
  test(`${name} gives everyone 503, names the cause, and is not read on`, async (t) => {
    const keys = await keyServer(t, [key], 200);
    keys.answer = answer;
    const worker = await start(t, keys, { fetchTimeout: 2000 }, { mayComplain: name === "a broken connection" });
    for (const response of await times(5, () => worker.send("/", token))) {
      assert.deepEqual([response.status, await codeOf(response)], [503, "keys_unavailable"]);
    }
    await until("the cause is logged", () => cause.test(worker.log()));
    assert.deepEqual(keys.requests.map(({ url }) => url), ["/social"]);
    if (answer === endless || answer === never) await until("it hangs up", () => keys.requests[0].socket.destroyed);
  });
}

test("warm_up fetches each issuer's keys once", async (t) => {
  const keys = await keyServer(t, [key], 100);
  const worker = await start(t, keys);
  assert.deepEqual(await times(5, () => worker.text("/warm_up")), Array(5).fill(""));
  assert.equal(await worker.code(token), "ok");
  assert.deepEqual(keys.requests.map(({ url }) => url).sort(), ["/external", "/social", "/unified"]);
});

test("keys can come through a service binding", async (t) => {
  const [keys, unused] = [await keyServer(t, [key]), await keyServer(t, [])];
  const worker = await start(t, unused, { throughBinding: true }, { services: { KEYS: keys.host } });
  assert.deepEqual([await worker.code(token), unused.requests.length], ["ok", 0]);
});
