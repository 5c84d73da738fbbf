// What `Sockets` offers an app's own object, beyond what the room of examples/worker-guide uses.

import assert from "node:assert/strict";
import { once } from "node:events";
import { describe, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import WebSocket from "ws";
import { mint, startExample, utf8 } from "./example-support.js";
import { path, until } from "./support.js";
import { built } from "./workerd.js";

const PERIOD = 1000;

async function start(t, variables) {
  const options = { modules: built(path("entry/build")), objects: { CLUBS: "Club" } };
  const worker = await startExample(t, { APP_ORIGIN: "https://app.test", ...variables }, options);
  // Resolves once the club has admitted or closed the socket.
  const join = async (name, club = "bar", headers = {}, claims = {}) => {
    const socket = new WebSocket(`${worker.url}/clubs/${club}`, { headers });
    t.after(() => socket.terminate());
    const heard = [];
    socket.on("message", (text) => heard.push(`${text}`)).on("close", (code, reason) => heard.push(`${code} ${reason}`));
    await once(socket, "open");
    socket.send(await mint({ name, ...claims }));
    const next = () => until("something is heard", () => heard.length > 0).then(() => heard.shift());
    return { heard, next, greeting: await next(), say: (text) => socket.send(text), ask: (text) => (socket.send(text), next()) };
  };
  return { ...worker, join };
}

describe("an object's sockets", { concurrency: true }, () => {
  test("meet the app's policy and each of its rules", async (t) => {
    const { join } = await start(t);
    for (const [name, club, greeting] of [
      ["alice", "bar", "admitted"],
      ["alice", "staff", "1008 forbidden"],
      ["boss", "staff", "admitted"],
      ["banned", "bar", "1008 forbidden"],
      ["undecided", "bar", "1008 authorization_unavailable"],
    ]) {
      assert.equal((await join(name, club)).greeting, greeting, `${name} in ${club}`);
    }
  });

  test("show the rules the handshake without its cookies, at a recheck and after a panic too", async (t) => {
    const worker = await start(t);
    const headers = { "cf-ipcity": utf8("東京"), cookie: utf8("secret=Zoë") };
    const [alice, bob] = [await worker.join("alice", "bar", headers), await worker.join("bob")];
    const seen = "alice /clubs/bar 東京 None";
    assert.equal(await alice.ask("who"), seen);
    await sleep(PERIOD);
    assert.equal(await alice.ask("who"), seen);
    bob.say("panic on purpose");
    await worker.logs(/panicked/);
    assert.equal(await alice.ask("who"), seen);
    assert.equal(await bob.ask("who"), "bob /clubs/bar  None");
    assert.doesNotMatch(worker.log(), /secret|eyJ/);
  });

  test("keep the largest token beside the largest handshake, and refuse a larger handshake", async (t) => {
    const { join } = await start(t);
    const wide = (length) => ({ "x-wide": utf8("\u0100".padEnd(length, "x")) });
    assert.equal((await join("alice", "bar", wide(3700), { padding: "x".repeat(5550) })).greeting, "admitted");
    await assert.rejects(join("alice", "bar", wide(4000)), /431/);
  });

  test("leave the alarm and the storage to the app, which can write to the members that it picks", async (t) => {
    const { join } = await start(t);
    const [alice, bob, carol] = [await join("alice"), await join("bob"), await join("carol")];
    alice.say("wake bob");
    assert.equal(await bob.next(), "wake up");
    for (const other of [alice, carol]) assert.match(await other.ask("who"), /clubs/);
    assert.equal((await join("dave")).greeting, "1013 room_full");
  });

  test("are closed if the app's own texts overfill their outbox", async (t) => {
    const { join } = await start(t);
    const [alice, bob] = [await join("alice"), await join("bob")];
    await sleep(PERIOD);
    alice.say("flood 1025");
    assert.equal(await bob.next(), "1013 too_many_messages");
  });

  test("do not wait for a check with texts that are for others", async (t) => {
    const { join } = await start(t);
    const [alice, bob] = [await join("alice"), await join("bob")];
    await sleep(PERIOD);
    alice.say("whisper 1025");
    for (const member of [alice, bob]) assert.match(await member.ask("who"), /clubs/);
  });

  test("are all refused if the layers cannot be built, and the log says why", async (t) => {
    const worker = await start(t, { CLUB_FAULT: "no such table" });
    assert.equal((await worker.join("alice")).greeting, "1008 authorization_unavailable");
    await worker.logs(/^console.error: .*no such table/m);
  });
});
