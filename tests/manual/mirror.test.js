// What docs/going-live.md and docs/fleet.md promise of the nginx mirror.

import assert from "node:assert/strict";
import { test } from "node:test";
import { startMirror } from "./mirror.js";
import { startIssuer, startServer } from "./support.js";

const failWith = (status) => (response) => response.writeHead(status).end();

async function verdict(server, { idToken, evmAddress }) {
  const headers = { authorization: `Bearer ${idToken}` };
  const response = await fetch(`${server}/wallets/${evmAddress}/orders`, { headers });
  return response.ok ? "accepted" : (await response.json()).error;
}

// A mirror through which one instance has fetched the v11 keys.
async function usedMirror(t) {
  const issuer = await startIssuer(t);
  const [mirror, alice] = [await startMirror(t, issuer), await issuer.mint()];
  const onNewInstance = async (user = alice) => verdict(await startServer(t, mirror.env), user);
  assert.equal(await onNewInstance(), "accepted");
  return { ...mirror, issuer, alice, onNewInstance };
}

test("a new instance gets each issuer's keys during an outage, if the mirror has a copy", async (t) => {
  const { vendor, issuer, onNewInstance } = await usedMirror(t);
  for (const kind of ["social", "external"]) {
    const user = await issuer.mint({ kind });
    vendor.outage = failWith(503);
    assert.equal(await onNewInstance(user), "keys_unavailable");
    vendor.outage = undefined;
    assert.equal(await onNewInstance(user), "accepted");
    vendor.outage = failWith(503);
    assert.equal(await onNewInstance(user), "accepted");
  }
});

test("every fetch is passed on to the vendor, even though the mirror has a copy", async (t) => {
  const { vendor, onNewInstance } = await usedMirror(t);
  const before = vendor.fetches;
  assert.deepEqual([await onNewInstance(), await onNewInstance()], ["accepted", "accepted"]);
  assert.equal(vendor.fetches - before, 2);
});

test("an outage may be an error status, a dropped connection, a hang or a name that does not resolve", async (t) => {
  const { vendor, restart, onNewInstance } = await usedMirror(t);
  for (const outage of [...[302, 403, 404, 429, 500, 522].map(failWith), (response) => response.destroy(), () => {}]) {
    vendor.outage = outage;
    assert.equal(await onNewInstance(), "accepted");
  }
  await restart({ namesResolve: false });
  assert.equal(await onNewInstance(), "accepted");
});

test("a copy serves for 12 hours from the last good fetch, however often it is used", async (t) => {
  const { vendor, restart, onNewInstance } = await usedMirror(t);
  await restart({ hoursLater: 5 });
  assert.equal(await onNewInstance(), "accepted");
  vendor.outage = failWith(503);
  await restart({ hoursLater: 5 + 11.8 });
  assert.equal(await onNewInstance(), "accepted");
  await restart({ hoursLater: 5 + 12.2 });
  assert.equal(await onNewInstance(), "keys_unavailable");
  vendor.outage = undefined;
  assert.equal(await onNewInstance(), "accepted");
});

test("a new key reaches a running instance at once, and replaces the old one in the copy", async (t) => {
  const { vendor, env, alice, onNewInstance } = await usedMirror(t);
  const running = await startServer(t, env);
  assert.equal(await verdict(running, alice), "accepted");
  vendor.issuer = await startIssuer(t);
  const bob = await vendor.issuer.mint();
  assert.deepEqual([await verdict(running, bob), await verdict(running, alice)], ["accepted", "unknown_key"]);
  vendor.outage = failWith(503);
  assert.deepEqual([await onNewInstance(bob), await onNewInstance(alice)], ["accepted", "unknown_key"]);
});

test("keys from a server without the vendor's certificate are never passed on", async (t) => {
  const { vendor, onNewInstance } = await usedMirror(t);
  vendor.issuer = await startIssuer(t);
  const mallory = await vendor.issuer.mint();
  for (const how of [{ signer: undefined }, { signer: "root", names: "DNS:example.com" }]) {
    vendor.impersonate(how);
    assert.deepEqual([await onNewInstance(mallory), await onNewInstance()], ["unknown_key", "accepted"]);
  }
});
