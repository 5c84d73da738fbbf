// Clients that hang up stop no key fetch, and a fetch that stops all the same is taken over.

import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { codeOf, keyServer, newKey, start, times, until } from "./support.js";

const [key, next] = await times(2, newKey);
const [token, nextToken] = [await key.mint(), await next.mint()];
const never = () => {};

async function cancelItsRequest(worker, keys, token) {
  const [before, call] = [keys.requests.length, worker.begin("/", token)];
  await until("its fetch begins", () => keys.requests.length > before);
  return call.reset;
}

// Sends a request every `gap` milliseconds and resets each after `patience`, until the result is called.
function hangUp(begin, gap, patience) {
  const timer = setInterval(() => setTimeout(begin().end().reset, patience), gap);
  return () => (clearInterval(timer), sleep(patience + 50));
}

for (const [date, ...flags] of [["2026-12-01"], ["2022-12-01", "cache_option_enabled"]]) {
  test(`a fetch whose request was reset serves those who wait, as of ${date}`, async (t) => {
    const keys = await keyServer(t, [key], 600);
    const worker = await start(t, keys, {}, { date, flags });
    const reset = await cancelItsRequest(worker, keys, token);
    const codes = times(10, () => worker.code(token));
    reset();
    assert.deepEqual([await codes, keys.requests.length], [Array(10).fill("ok"), 1]);
  });
}

for (const [who, target] of [["every client hangs up", "/"], ["a time limit drops every request", "/impatient"]]) {
  test(`a silent key server is reported, and the overdue keys then serve, though ${who}`, async (t) => {
    const keys = await keyServer(t, [key]);
    const worker = await start(t, keys, { refreshInterval: 200, fetchTimeout: 2000 });
    assert.equal(await worker.code(token), "ok");
    keys.answer = never;
    await sleep(500);
    const statuses = [];
    const begin = () => worker.begin(target, token).on("response", ({ statusCode }) => statuses.push(statusCode));
    t.after(hangUp(begin, 100, 400));
    await until("one is served", () => statuses.includes(200));
    assert.match(await worker.text("/status"), /timed out after 2s/);
  });
}

test("clients that name unknown keys and hang up leave no memory behind, and cause one fetch", async (t) => {
  const keys = await keyServer(t, [key]);
  const worker = await start(t, keys, { refetchCooldown: 60_000 });
  assert.equal(await worker.code(token), "ok");
  let release;
  keys.answer = (response, _, body) => (release = () => response.end(body));
  const open = async () => Number(await worker.text("/open-requests"));
  const calls = await times(500, async (n) =>
    worker.begin("/", await key.mint(3600, `unknown ${n}`), "GET", { padding: "x".repeat(30_000) }).end(),
  );
  await until("all of them wait", async () => release && (await open()) === 500);
  calls.forEach((call) => call.reset());
  await sleep(200);
  release();
  await until("each has been dropped", async () => (await open()) === 0);
  assert.deepEqual([await worker.code(nextToken), keys.requests.length], ["unknown_key", 2]);
});

test("a Durable Object fetches keys, and refreshes them after its request has ended", async (t) => {
  const keys = await keyServer(t, [key], 100);
  const worker = await start(t, keys, { refreshInterval: 2000 });
  const join = async () => (await worker.send("/crowd/1", null, { method: "POST", body: token })).status;
  assert.equal(await join(), 200);
  keys.keys = [next];
  await sleep(2000);
  assert.equal(await join(), 200);
  await until("the keys are swapped", async () => (await worker.text("/status")).includes(next.jwk.kid));
});

test("where the runtime lacks waitUntil, one of those who wait takes over a fetch that stopped", async (t) => {
  const keys = await keyServer(t, [key], 600);
  const worker = await start(t, keys, {}, { lacksWaitUntil: true });
  const reset = await cancelItsRequest(worker, keys, token);
  const codes = times(10, () => worker.code(token));
  await sleep(100);
  reset();
  assert.deepEqual([await codes, keys.requests.length], [Array(10).fill("ok"), 2]);
  assert.match(worker.log(), /WARN.*waitUntil failed/);
  assert.match(worker.log(), /WARN.*a key fetch stopped without an answer/);
});

test("a caller whose every fetch is stopped gets 503, and not the overdue keys", async (t) => {
  const keys = await keyServer(t, [key]);
  const worker = await start(t, keys, { refreshInterval: 100, fetchTimeout: 1000 }, { lacksWaitUntil: true });
  assert.equal(await worker.code(token), "ok");
  await sleep(300);
  keys.answer = never;
  // Each `refresh` begins a fetch at once, so the caller always finds a new one to join.
  const stop = hangUp(() => worker.begin("/refresh", token), 50, 100);
  await until("one of them fetches", () => keys.requests.length > 1);
  assert.equal(await codeOf(await worker.send("/", token).finally(stop)), "keys_unavailable");
  await until("the cause is logged", () => /the fetch was interrupted/.test(worker.log()));
});
