// The example's rule, when KV answers and when it does not.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { APP_KEY, EMAIL, ORDERS, mint, startExample } from "./example-support.js";
import { ADDRESS, bearer, path, until } from "./support.js";

const EVM = "0x5aAeb6053F3E94C9b9A09f33669435E7Ef1BeAed";
const SOLANA = "9WzDXwBbmkg8ZTbNMqUxvQRAyrZzDsGYdLVL9zYtAWWM";
const linking = (...addresses) => ({ wallets: [APP_KEY, ...addresses.map((address) => ({ address }))] });

test("a ban on any wallet of a login refuses it, in either spelling and with one read", async (t) => {
  const worker = await startExample(t);
  const login = linking(EVM, SOLANA);
  assert.equal(await worker.code(login), "ok");
  for (const key of [ADDRESS, ADDRESS.toLowerCase(), EVM, EVM.toLowerCase(), SOLANA]) {
    Object.assign(worker.kv, { stored: new Map([[key, ""]]), reads: [] });
    assert.equal(await worker.code(login), "forbidden", key);
    assert.equal(worker.kv.reads.length, 1);
  }
});

test("no key is read twice, since KV bills each", async (t) => {
  const worker = await startExample(t);
  const digits = `0x${"1".repeat(40)}`;
  assert.equal(await worker.code(linking(digits, SOLANA)), "ok");
  assert.deepEqual(worker.kv.reads, [[ADDRESS, ADDRESS.toLowerCase(), digits, SOLANA]]);
});

test("a ban on a Solana address does not refuse one that differs only in case", async (t) => {
  const worker = await startExample(t);
  const banned = "9wzdxwbbmkg8ztbnmquxvqrayrzzdsgydkvk9zytawwm";
  worker.kv.stored.set(banned, "spam");
  assert.equal(await worker.code(linking(banned)), "forbidden");
  assert.equal(await worker.code(linking(banned.replace("wz", "WZ"))), "ok");
});

test("a ban is found among more wallets than KV reads at once", async (t) => {
  const worker = await startExample(t);
  const addresses = Array.from({ length: 200 }, (_, index) => `0x${index.toString(16).padStart(40, "a")}`);
  assert.equal(await worker.code(linking(...addresses)), "ok");
  worker.kv.stored.set(addresses.at(-1), "spam");
  assert.equal(await worker.code(linking(...addresses)), "forbidden");
});

test("a login with no account is refused", async (t) => {
  const worker = await startExample(t);
  assert.equal(await worker.code({ wallets: [] }), "forbidden");
  assert.equal(await worker.code({ wallets: [{ ...APP_KEY, public_key: "unreadable" }, { address: ADDRESS }] }), "forbidden");
});

test("each key that f9a7a0a's example read still bans its user", async (t) => {
  const { bans } = JSON.parse(readFileSync(path("../data/databases/worker-f9a7a0a.json"), "utf8"));
  const worker = await startExample(t);
  assert.ok(bans.length > 0);
  for (const { key, wallets } of bans) {
    worker.kv.stored.clear();
    assert.notEqual(await worker.code({ wallets }), "forbidden", key);
    worker.kv.stored.set(key, "banned");
    assert.equal(await worker.code({ wallets }), "forbidden", key);
  }
});

for (const [what, answer, cause] of [
  ["fails", (response) => response.writeHead(500).end(), /KV GET.* failed: 500/],
  ["never answers", () => {}, /no answer in 2s/],
]) {
  test(`when KV ${what}, the reply is 503 and the log has the cause, but nothing of the user`, async (t) => {
    const worker = await startExample(t, { RUST_LOG: "debug" });
    worker.kv.answer = answer;
    assert.equal(await worker.code(), "authorization_unavailable");
    await worker.logs(new RegExp(`^console.error: .*a query failed.*${cause.source}`, "m"));
    await worker.logs(/^console.debug: .*refused/m);
    assert.doesNotMatch(worker.log(), new RegExp(["eyJ", EMAIL, ADDRESS.slice(2), APP_KEY.public_key].join("|"), "i"));
    worker.kv.answer = undefined;
    assert.equal(await worker.code(), "ok");
  });
}

test("clients that hang up while the rule waits for KV leave no memory behind", async (t) => {
  const [CLIENTS, PADDING] = [20, 30_000];
  const worker = await startExample(t);
  const headers = { ...bearer(await mint()), "x-padding": "x".repeat(PADDING) };
  async function hangUp() {
    const waiting = [];
    worker.kv.answer = (response, body) => waiting.push(() => response.end(body));
    const calls = Array.from({ length: CLIENTS }, () => worker.begin(ORDERS, { headers }).end());
    await until("all wait for KV", () => waiting.length === CLIENTS);
    for (const call of calls) call.socket.resetAndDestroy();
    // By its answer to this, the runtime has seen the clients leave.
    await worker.memory();
    for (const answer of waiting) answer();
    worker.kv.answer = undefined;
    assert.equal(await worker.code(), "ok");
  }
  await hangUp();
  const before = await worker.memory();
  for (let round = 0; round < 15; round += 1) await hangUp();
  const grown = (await worker.memory()) - before;
  assert.ok(grown < 3 * CLIENTS * PADDING, `it grew by ${grown} bytes`);
});
