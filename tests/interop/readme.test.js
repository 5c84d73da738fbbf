// The README's second program, built from the page's own text, and its `api` function in Chromium.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { ADDRESS, MISTYPED, STRANGER, converse, launchChromium, newKey, run, serve, submitForm } from "./support.js";

const API = readFileSync(new URL("../../README.md", import.meta.url), "utf8").match(/```js\n(.*?)```/s)[1];

test("the README's server", { timeout: 180_000 }, async (t) => {
  const pages = () => serve(t, (_, response) => response.end("<!doctype html>"));
  const [key, front, neighbour] = [await newKey(), await pages(), await pages()];
  const host = await run(t, "interop-readme", { env: { ...key.env, ADMIN: ADDRESS, APP_ORIGIN: front } }).host();
  const [server, sockets] = [`http://${host}`, `ws://${host}/ws`];
  const walletLogin = (address) => key.mint({ iss: "web3auth.io", wallets: [{ type: "ethereum", address }] });
  const [admin, member] = [await key.mint(), await walletLogin(STRANGER)];
  const ban = (token, address) => fetch(`${server}/bans/${address}`, { method: "PUT", headers: { authorization: `Bearer ${token}` } });

  const context = await (await launchChromium(t)).newContext();
  const [page, intruder] = [await context.newPage(), await context.newPage()];
  await Promise.all([page.goto(front), intruder.goto(neighbour)]);
  const call = (page, method, path) =>
    page.evaluate(([url, method]) => fetch(url, { method, credentials: "include" }).then((reply) => reply.text()), [server + path, method]);
  const logIn = (token) =>
    page.evaluate(`(${API.replace("export ", "")})({ idToken: "${token}" }, "${server}/login", { method: "POST", credentials: "include" })`);

  await t.test("lets only its admin ban, and no mistyped address", async () => {
    for (const token of [member, await walletLogin(ADDRESS)]) assert.equal((await ban(token, STRANGER)).status, 403);
    const refusal = await ban(admin, MISTYPED);
    assert.equal(refusal.status, 400);
    assert.match(await refusal.text(), /checksum/);
  });

  await t.test("gives its front end a cookie", async () => {
    assert.match(await call(page, "GET", "/me"), /missing_token/);
    await logIn(member);
    assert.match(await call(page, "GET", "/me"), new RegExp(STRANGER, "i"));
  });

  await t.test("lets a neighbouring origin neither use that cookie nor clear it", async () => {
    await assert.rejects(call(intruder, "GET", "/me"), /Failed to fetch/);
    await assert.rejects(call(intruder, "DELETE", "/logout"), /Failed to fetch/);
    assert.deepEqual((await converse(intruder, sockets, () => intruder.evaluate("socket.close()"))).heard, []);
    assert.equal((await submitForm(intruder, `${server}/login`)).status(), 401);
    assert.equal((await context.cookies()).length, 1);
  });

  await t.test("closes a banned user's socket, and still lets them log out", async () => {
    const ending = await converse(page, sockets, () => ban(admin, STRANGER));
    assert.deepEqual(ending, { heard: ["ping"], code: 1008, reason: "forbidden", wasClean: true });
    assert.match(await call(page, "GET", "/me"), /"forbidden"/);
    await call(page, "DELETE", "/logout");
    assert.deepEqual(await context.cookies(), []);
  });
});
