// Deploys examples/worker-guide for a drill of its room, with clients that record what they hear.

import assert from "node:assert/strict";
import { createECDH } from "node:crypto";
import { once } from "node:events";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import WebSocket from "ws";
import { newKey, until } from "./support.js";
import { launchWorker, startD1 } from "./worker.js";

export const PERIOD = 10_000;
export const SEATS = 20;
export const FORBIDDEN = [1008, "forbidden"];
export const UNAVAILABLE = [1008, "authorization_unavailable"];

export const sleepUntil = (time) => sleep(Math.max(0, time - Date.now()));
export const fail = () => assert.fail("D1 is down");

// Holds up whatever awaits `wait`, until `open` is called.
export function gate() {
  let open;
  const opened = new Promise((resolve) => (open = resolve));
  return { open, wait: () => opened };
}

async function deploy(t, settings = (key) => key.env) {
  const [key, db] = [await newKey(), await startD1(t)];
  const app = await launchWorker(t, { env: { ...(await settings(key)), ...db.env, RUST_LOG: "trace" }, probe: true });
  const secrets = [];
  const user = async (claims, expires) => {
    const public_key = createECDH("secp256k1").generateKeys("hex", "compressed");
    const token = await key.mint({ wallets: [{ type: "web3auth_app_key", curve: "secp256k1", public_key }], ...claims }, expires);
    secrets.push(...token.split(".").slice(1).map((part) => part.slice(-20)));
    return token;
  };
  const ask = (token, path = "/me", method = "GET") => fetch(app.url + path, { method, headers: { authorization: `Bearer ${token}` } });
  // While many Workers start at once, a first query can miss its two seconds.
  const accountOf = async (token) => {
    let account;
    await until("the user is known", async () => (account = (await (await ask(token)).text()).match(/0x\w{40}/)?.[0]));
    return account;
  };

  const connect = async (name = "hall") => {
    // After the closing frames, workerd keeps the connection of a socket that never spoke until the room sleeps.
    const socket = new WebSocket(`ws://${app.host}/rooms/${name}`, { closeTimeout: 1000 });
    t.after(() => socket.terminate());
    const client = { socket, heard: [], say: (text) => socket.send(text) };
    socket.once("message", (greeting) => {
      client.greeting = `${greeting}`;
      socket.on("message", (text) => client.heard.push(`${text}`));
    });
    client.admitted = async () => {
      await until("it is admitted", () => client.greeting ?? client.ending);
      assert.deepEqual([client.greeting, client.ending], ["admitted", undefined]);
    };
    socket.on("error", () => {});
    socket.on("close", (code, reason) => (client.ending = [code, `${reason}`]));
    client.closed = () => until("the socket is closed", () => client.ending).then(() => client.ending);
    client.hears = async (...texts) => {
      await until(`${texts.at(-1)} is heard`, () => client.heard.length >= texts.length || client.ending);
      assert.deepEqual([client.heard, client.ending], [texts, undefined]);
    };
    await once(socket, "open");
    return client;
  };
  const join = async (token, name) => {
    token ??= await user();
    const [account, client] = [await accountOf(token), await connect(name)];
    client.say(token);
    await client.admitted();
    const ban = () => db.sql(`UPDATE accounts SET is_banned = TRUE WHERE address = '${account}'`);
    return Object.assign(client, { token, account, ban, joinedAt: Date.now() });
  };
  const wakings = () => app.log().split("probe: a room woke").length - 1;
  const checkLog = ({ mayPanic }) => {
    assert.deepEqual(secrets.filter((secret) => app.log().includes(secret)), []);
    assert.doesNotMatch(app.log(), /0x[\da-f]{40}/i);
    if (!mayPanic) assert.doesNotMatch(app.log(), /panicked|uncaught/i);
  };
  // Sends the texts and breaks the connection. The runtime drops what it has not yet read by then.
  const sayAndVanish = async ({ socket, say }, ...texts) => {
    texts.forEach(say);
    socket.ping();
    await new Promise((resolve) => (socket.readyState === socket.CLOSED ? resolve() : socket.once("pong", resolve).once("close", resolve)));
    socket.terminate();
  };
  return { sayAndVanish, app, db, key, user, ask, connect, join, wakings, checkLog };
}

export function drill(behaviour, body, { settings, mayPanic } = {}) {
  test(behaviour, { timeout: 120_000 }, async (t) => {
    const deployment = await deploy(t, settings && ((key) => settings(key, t)));
    await body(deployment, t);
    deployment.checkLog({ mayPanic });
  });
}
