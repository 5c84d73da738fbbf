// The examples as a newcomer meets them: started with no settings, and their printed lines pasted.

import assert from "node:assert/strict";
import { execSync } from "node:child_process";
import { test } from "node:test";
import { newKey, run } from "./support.js";

async function pasteNext(example) {
  const command = await example.line(/^(?:head .*)?curl .*/);
  return execSync(command, { stdio: "pipe", env: { ...process.env, no_proxy: "*" } }).toString();
}

test("axum says that it is a demo, and its curl lines work", async (t) => {
  const example = run(t, "axum");
  await example.line(/^This is a demo/);
  assert.equal(JSON.parse(await pasteNext(example)).email, "user@example.com");
  assert.equal(await pasteNext(example), '{"name":"Verification Successful"}');
  assert.equal(await pasteNext(example), '{"name":"Verification Successful"}');
  assert.match(await pasteNext(example), /expired_token/);
});

test("axum with a client id trusts no demo token", async (t) => {
  const token = await run(t, "axum").line(/Bearer (.*)'/);
  // The demo's own client id, so that only the key can refuse it.
  const env = { ...(await newKey()).env, WEB3AUTH_CLIENT_ID: "local-test-client-id" };
  const host = await run(t, "axum", { env }).host();
  const response = await fetch(`http://${host}/me`, { headers: { authorization: `Bearer ${token}` } });
  assert.equal((await response.json()).error, "bad_signature");
});

test("hyper's curl line works", async (t) => {
  assert.match(await pasteNext(run(t, "hyper")), /^Hello, 0x[0-9a-fA-F]{40}\n$/);
});

test("tonic's curl lines work", async (t) => {
  const example = run(t, "tonic");
  const accepted = await pasteNext(example);
  assert.match(accepted, /0x[0-9a-fA-F]{40}/);
  assert.match(accepted, /grpc-status: 0/);
  assert.match(await pasteNext(example), /grpc-status: 16/);
});
