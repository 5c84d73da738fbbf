// What `tower-web3auth-worker` passes on and logs, behind routes that the examples lack.

import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { connect } from "node:net";
import { buffer } from "node:stream/consumers";
import { test } from "node:test";
import { gzipSync } from "node:zlib";
import { SOCIAL, mint, startExample, utf8 } from "./example-support.js";
import { bearer, path, serve } from "./support.js";
import { built } from "./workerd.js";

const options = { modules: built(path("entry/build")), objects: { CHECKERS: "Checker" } };
const start = (t, variables) => startExample(t, { APP_ORIGIN: "https://app.test", ...variables }, options);
const text = async (worker, ...call) => String((await worker.send(...call)).body);

// Resolves to a function that sends a text and returns the answer, which must be short.
async function openSocket(t, worker, more) {
  const key = randomBytes(16).toString("base64");
  const headers = { connection: "upgrade", upgrade: "websocket", "sec-websocket-version": 13, "sec-websocket-key": key, ...more };
  const call = worker.begin("/object", { headers }).end();
  const [response, socket] = await Promise.race([once(call, "upgrade"), once(call, "response")]);
  assert.equal(response.statusCode, 101);
  t.after(() => socket.destroy());
  socket.on("error", () => {});
  return async (message) => {
    // A text frame with a length of two bytes, and a mask of zeros.
    socket.write(Buffer.concat([Buffer.of(0x81, 0xfe, message.length >> 8, message.length, 0, 0, 0, 0), Buffer.from(message)]));
    const [frame] = await once(socket, "data");
    return String(frame.subarray(2));
  };
}

for (const city of ["Bern", "Genève", "東京"]) {
  test(`a request from ${city} keeps its headers, its body and its Cf`, async (t) => {
    const worker = await start(t);
    for (const length of [0, 100, 1_000_000]) {
      const sent = randomBytes(length);
      const { status, headers, body } = await worker.send("/echo?a=1", { method: "PUT", headers: { "cf-ipcity": utf8(city) }, body: sent });
      assert.deepEqual([status, headers["x-city"], headers["x-facts"]], [200, utf8(city), "PUT a=1 HTTP/2.0 GVA false"]);
      assert.ok(body.equals(sent));
    }
  });
}

test("the login cookie is read beside a cookie with an accent, in UTF-8 or not", async (t) => {
  const worker = await start(t);
  for (const name of [utf8("Zoë"), "Zoë"]) {
    const headers = { cookie: `name=${name}; __Host-web3auth=${await mint()}`, "sec-fetch-site": "same-origin" };
    assert.equal(await text(worker, "/guarded", { headers }), SOCIAL);
  }
});

test("a header with a control character gets 400", async (t) => {
  const socket = connect(new URL((await start(t)).url).port, "127.0.0.1");
  socket.write("GET /origin HTTP/1.1\r\nhost: app.test\r\nconnection: close\r\nx-odd: a\x01b\r\n\r\n");
  assert.match(String(await buffer(socket)), /^HTTP\/1.1 400 [^]*the URL or a header is malformed$/);
});

test("a request that is passed on to fetch follows no redirect", async (t) => {
  const host = await serve(t, ({ url }, response) => response.writeHead(url === "/" ? 302 : 200, { location: "/moved" }).end("there"));
  const { status, headers, body } = await (await start(t)).send(`/proxy/${host}`);
  assert.deepEqual([status, headers.location, String(body)], [302, "/moved", "there"]);
});

test("a reply of any length keeps two Set-Cookie lines, and a short one states its length", async (t) => {
  const worker = await start(t);
  for (const length of [0, 1, 65_536, 65_537]) {
    const { headers, body } = await worker.send(`/cookies/${length}`);
    assert.deepEqual([headers["set-cookie"], String(body)], [["a=1", "b=2"], "x".repeat(length)]);
    if (length <= 65_536) assert.equal(headers["content-length"], `${length}`);
  }
});

test("replies that have no body pass", async (t) => {
  const worker = await start(t);
  const head = await worker.send("/cookies/5", { method: "HEAD" });
  assert.deepEqual([head.status, head.headers["content-length"], head.body.length], [200, "5", 0]);
  for (const code of [204, 304, 404]) {
    const { status, body } = await worker.send(`/status/${code}`);
    assert.deepEqual([status, body.length], [code, 0]);
  }
});

test("a short reply that is encoded already is not encoded again", async (t) => {
  const sent = gzipSync("hello");
  const { headers, body } = await (await start(t)).send("/encoded", { method: "POST", headers: { "accept-encoding": "gzip" }, body: sent });
  assert.deepEqual([headers["content-encoding"], body], ["gzip", sent]);
});

test("a stream is sent as it comes, and is dropped when its client leaves", async (t) => {
  const worker = await start(t);
  const [response] = await once(worker.begin("/ticks").end(), "response");
  response.on("error", () => {});
  assert.match(String(await once(response, "data")), /^data: tick\n\n/);
  assert.doesNotMatch(worker.log(), /dropped/);
  response.socket.resetAndDestroy();
  await worker.logs(/the stream was dropped/);
});

test("a handler can begin with a timer, and can leave work for after its reply", async (t) => {
  const worker = await start(t);
  assert.equal((await worker.send("/pause")).status, 200);
  assert.equal((await worker.send("/later")).status, 200);
  await worker.logs(/after the reply/);
});

test("a socket reaches a Durable Object, which shares the router's keys and its log", async (t) => {
  const worker = await start(t);
  assert.equal(await text(worker, "/guarded", { headers: bearer(await mint()) }), SOCIAL);
  for (const city of ["Bern", "Genève"]) {
    const ask = await openSocket(t, worker, { "cf-ipcity": utf8(city), cookie: `city=${utf8(city)}; __Host-web3auth=${await mint()}` });
    assert.equal(await ask(await mint()), SOCIAL);
    assert.equal(await ask(await mint({ aud: "another" })), "wrong_audience");
  }
  assert.equal(worker.keys.requests.length, 1);
  await worker.logs(/^console.info: .*the object has a socket/m);
  assert.doesNotMatch(worker.log(), /eyJ/);
});

test("the app's own variable is read again after a deploy, and one that is not text is named", async (t) => {
  const worker = await start(t);
  assert.equal(await text(worker, "/origin"), "https://app.test");
  await worker.deploy({ APP_ORIGIN: ["https://new.test"] });
  assert.equal((await worker.send("/origin")).status, 500);
  await worker.logs(/^console.error: APP_ORIGIN: is not text/m);
  await worker.deploy({ APP_ORIGIN: "https://new.test" });
  assert.equal(await text(worker, "/origin"), "https://new.test");
});

test("each event reaches the console at its level, down to the one that RUST_LOG names", async (t) => {
  const worker = await start(t);
  await worker.send("/levels");
  await worker.deploy({ RUST_LOG: "error" });
  await worker.send("/levels");
  await worker.deploy({ RUST_LOG: "debug" });
  await worker.send("/levels");
  await worker.logs(/a detail/);
  const events = [...worker.log().matchAll(/^console\.(\w+): .*entry_worker: (.*)/gm)].map(([, ...parts]) => parts.join(": "));
  const all = ["error: an error", "warn: a warning", "info: a note", "debug: a detail"];
  assert.deepEqual(events, [...all.slice(0, 3), all[0], ...all]);
});

test("a scheduled event that comes before any request follows RUST_LOG", async (t) => {
  const worker = await start(t, { RUST_LOG: "debug" });
  await worker.send("/front/scheduled");
  await worker.logs(/^console.debug: .*a detail/m);
});

test("an app's own subscriber takes the place of the log, and of its reading of RUST_LOG", async (t) => {
  const worker = await start(t, { RUST_LOG: "in=a=syntax=of=its=own" });
  await worker.send("/own-log");
  assert.equal((await worker.send("/levels")).status, 200);
  await worker.logs(/^own: .*a detail/m);
  assert.doesNotMatch(worker.log(), /^console\./m);
});

test("two apps in one Worker keep their own routers", async (t) => {
  const worker = await start(t);
  for (const [target, reply] of [["/origin", "https://app.test"], ["/other", "the other app"], ["/origin", "https://app.test"]]) {
    assert.equal(await text(worker, target), reply);
  }
});

test("after a panic the keys are fetched again, and the log still works", async (t) => {
  const worker = await start(t);
  const headers = bearer(await mint());
  assert.equal(await text(worker, "/guarded", { headers }), SOCIAL);
  assert.equal((await worker.send("/panic")).status, 500);
  assert.equal(await text(worker, "/guarded", { headers }), SOCIAL);
  assert.equal(worker.keys.requests.length, 2);
  await worker.send("/levels");
  await worker.logs(/^console.warn: .*a warning/m);
});
