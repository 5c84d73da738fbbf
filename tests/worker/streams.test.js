// Streams, uploads and sockets end with their login, whichever request brings the news.

import assert from "node:assert/strict";
import { once } from "node:events";
import { get } from "node:http";
import { text } from "node:stream/consumers";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { bearer, codeOf, keyServer, newKey, path, start, times, until } from "./support.js";

const PERIOD = 300;
const key = await newKey();
const token = await key.mint();

async function setUp(t, recheckEvery = PERIOD, options = {}) {
  const worker = await start(t, await keyServer(t, [key]), { recheckEvery }, options);
  const checks = async () => Number(await worker.text("/checks"));
  const afterChecks = async (count) => {
    const before = await checks();
    await until(`${count} checks have run`, async () => (await checks()) >= before + count);
  };
  return { ...worker, checks, afterChecks };
}

test("a ban ends every open stream at its next check, though others were reset meanwhile", async (t) => {
  const worker = await setUp(t);
  const doomed = await times(10, () => worker.begin("/events", token).end());
  await Promise.all(doomed.map((call) => once(call, "response")));
  const streams = await times(20, (n) => worker.send(n % 2 ? "/events" : "/quiet/text/event-stream", token));
  doomed.forEach((call) => call.reset());
  const bodies = streams.map((stream) => stream.text());
  assert.equal(await Promise.race([...bodies, worker.afterChecks(60)]), undefined, "a stream ended before the ban");
  await worker.text("/answer/banned");
  for (const body of await Promise.all(bodies)) assert.match(body, /^(data: \w+\n\n)+$/);
  await sleep(2 * PERIOD);
  assert.equal(worker.log().match(/recheck failed.*forbidden/g).length, 20, "each stream is refused once");
  assert.equal(await codeOf(await worker.send("/events", token)), "forbidden");
});

test("gRPC-Web and Connect streams end with the refusal, also if their own body fails then", async (t) => {
  const worker = await setUp(t);
  const targets = ["/quiet/application/grpc-web", "/failing", "/quiet/application/connect+proto"];
  const streams = await Promise.all(targets.map((target) => worker.send(target, token)));
  await worker.text("/answer/banned");
  const [web, failing, connect] = await Promise.all(streams.map((stream) => stream.text()));
  for (const body of [web, failing]) assert.match(body, /grpc-status:7\r\ngrpc-message:forbidden/);
  assert.match(connect, /"code":"permission_denied"/);
});

test("a stream ends at its token's expiry, and a period too long for 32 bits causes no recheck", async (t) => {
  const worker = await setUp(t, 1e12, { before: [path("calls.js")] });
  const expiresAt = Date.now() + 2000;
  const body = await worker.text("/quiet/application/grpc-web", await key.mint(2));
  assert.match(body, /grpc-status:16\r\ngrpc-message:expired_token/);
  assert.ok(Date.now() >= expiresAt);
  assert.equal(await worker.checks(), 1);
  const delays = JSON.parse(await worker.text("/calls")).filter((call) => call !== "fetch");
  assert.ok(delays.length < 30 && delays.every((delay) => delay >= 0 && delay < 2 ** 31), `${delays}`);
});

test("logins for which a Durable Object has no timer end as unavailable, and a ban reaches the rest", async (t) => {
  const worker = await setUp(t, 4000);
  const add = async (count) => JSON.parse(await worker.text(`/crowd/${count}`, null, { method: "POST", body: token }));
  await worker.text("/answer/at-once");
  const { authorization_unavailable: unwatched, ...others } = await add(11_000).then(() => add(0));
  assert.deepEqual(others, {});
  assert.ok(unwatched >= 1000 && unwatched < 11_000, `${unwatched} logins ended`);
  assert.match(worker.log(), /ERROR.*refused a timer.*number of active timeouts/);
  await worker.text("/answer/banned-at-once");
  await until("all have ended", async () => Object.values(await add(0)).reduce((sum, n) => sum + n) === 11_000);
  // A recheck needs a timer too, so the first few may find none.
  const { forbidden } = await add(0);
  assert.ok(forbidden > 11_000 - unwatched - 100, `the ban reached ${forbidden}`);
});

for (const answer of ["down", "silent"]) {
  test(`a rule that stays ${answer} for two periods ends a stream, in its request's span`, async (t) => {
    const worker = await setUp(t, 1000);
    const stream = await worker.send("/quiet/application/grpc-web", token);
    await worker.text(`/answer/${answer}`);
    assert.match(await stream.text(), /grpc-status:14/);
    const failures = () => worker.log().match(/request\{target=\S+\/quiet\/.*recheck failed/g) ?? [];
    await until("they are logged", () => failures().length >= 3);
    // A fourth check is needed only if the timers were late.
    assert.ok(failures().length <= 4, `${failures().length} checks failed`);
  });
}

test("a rule that panics at a recheck leaves no stream flowing, and the Worker serves again", async (t) => {
  const worker = await setUp(t, PERIOD, { mayComplain: true });
  const stream = await worker.send("/events", token, { signal: AbortSignal.timeout(20_000) });
  await worker.text("/answer/panic");
  await stream.text().catch((error) => assert.notEqual(error.name, "TimeoutError"));
  await until("it serves", async () => (await worker.send("/", token)).ok);
});

test("rechecks stop when a stream's client has left, and an ordinary request is checked once", async (t) => {
  const worker = await setUp(t);
  const call = worker.begin("/events", token).end();
  await worker.afterChecks(2);
  call.reset();
  await sleep(2 * PERIOD);
  const before = await worker.checks();
  assert.equal(await worker.text("/upload", token, { method: "POST", body: "small" }), "5");
  await sleep(3 * PERIOD);
  assert.equal(await worker.checks(), before + 1);
});

test("a large upload arrives whole", async (t) => {
  const body = Buffer.alloc(2_000_000);
  assert.equal(await (await setUp(t)).text("/upload", token, { method: "POST", body }), "2000000");
});

for (const [target, status, reply] of [
  ["/upload", 400, /forbidden: this login may not/],
  ["/stubborn", 200, /^timed out$/],
]) {
  test(`a ban fails the body of ${target}, and leaves the thread to others`, { timeout: 30_000 }, async (t) => {
    const worker = await setUp(t);
    const call = worker.begin(target, token, "POST");
    call.write("half");
    await worker.afterChecks(2);
    await worker.text("/answer/banned");
    const [response] = await once(call, "response");
    assert.equal(response.statusCode, status);
    assert.match(await text(response), reply);
  });
}

test("a socket that waits for the end of its login is closed by a ban", async (t) => {
  const worker = await setUp(t);
  const headers = {
    ...bearer(token),
    connection: "upgrade",
    upgrade: "websocket",
    "sec-websocket-version": "13",
    "sec-websocket-key": Buffer.alloc(16).toString("base64"),
  };
  const [, socket] = await once(get(`${worker.url}/socket`, { headers }), "upgrade");
  t.after(() => socket.destroy());
  await worker.afterChecks(2);
  await worker.text("/answer/banned");
  const [frame] = await once(socket.on("error", () => {}), "data");
  assert.deepEqual([frame[0], frame.readUInt16BE(2), `${frame.subarray(4)}`], [0x88, 1008, "forbidden"]);
});
