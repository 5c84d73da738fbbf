// Headless Chromium calls the axum and websocket examples from another origin.

import assert from "node:assert/strict";
import { test } from "node:test";
import { ADDRESS, APP_KEY, STRANGER, launchChromium, newKey, run, serve } from "./support.js";

test("Chromium", async (t) => {
  const key = await newKey();
  const api = await run(t, "axum", { env: key.env }).host();
  const sockets = await run(t, "websocket", { env: key.env }).host();
  const browser = await launchChromium(t);
  const page = await browser.newPage();
  await page.goto(await serve(t, (_, response) => response.end("another origin")));

  const post = (path, token, body) =>
    page.evaluate(
      async ([url, token, body]) => {
        const response = await fetch(url, {
          method: "POST",
          headers: { "Content-Type": "application/json", Authorization: `Bearer ${token}` },
          body: JSON.stringify(body),
        });
        return [response.status, await response.json()];
      },
      [`http://${api}${path}`, token, body],
    );

  const converse = (token) =>
    page.evaluate(
      ([url, token]) =>
        new Promise((resolve) => {
          const heard = [];
          const socket = new WebSocket(url, ["echo", `bearer.${token}`]);
          socket.onopen = () => socket.send("ping");
          socket.onmessage = ({ data }) => heard.push(data);
          socket.onclose = ({ code, reason }) => resolve({ heard, code, reason });
        }),
      [`ws://${sockets}/ws`, token],
    );

  await t.test("makes the login calls of the vendor's sample", async () => {
    const token = await key.mint();
    const [passed, failed] = [[200, { name: "Verification Successful" }], [400, { name: "Verification Failed" }]];
    assert.deepEqual(await post("/api/login", token, { appPubKey: `0x${APP_KEY}` }), passed);
    assert.deepEqual(await post("/api/login", token, { appPubKey: `0x02${APP_KEY.slice(2)}` }), failed);
    assert.deepEqual(await post("/api/login-external", token, { address: [ADDRESS, STRANGER] }), passed);
    assert.deepEqual(await post("/api/login-external", token, { address: ADDRESS }), passed);
    assert.deepEqual(await post("/api/login-external", token, { address: [STRANGER, ADDRESS] }), failed);
    assert.deepEqual(await post("/api/login", token, {}), [400, { error: "the body has no appPubKey" }]);
  });

  await t.test("reads the body of a 401", async () => {
    assert.deepEqual(await post("/api/login", await key.mint({}, "-1s"), {}), [
      401,
      { error: "expired_token", error_description: "the token has expired" },
    ]);
    const [, forgotten] = await post("/api/login", undefined, {});
    assert.match(forgotten.error_description, /the front end sent no token/);
  });

  await t.test("opens a WebSocket, which closes when the token expires", async () => {
    assert.deepEqual(await converse(await key.mint({}, "5s")), {
      heard: [`Hello, ${ADDRESS}`, "ping"],
      code: 1008,
      reason: "expired_token",
    });
  });

  await t.test("cannot open one with another project's token", async () => {
    assert.deepEqual(await converse(await key.mint({ aud: "another" })), { heard: [], code: 1006, reason: "" });
  });

  await t.test("can paste what the websocket demo prints", async (t) => {
    const snippet = await run(t, "websocket").line(/^ws = .*/);
    const logged = page.waitForEvent("console", (message) => message.type() === "log");
    await page.evaluate(`${snippet}; undefined`);
    assert.match((await logged).text(), /^Hello, 0x/);
  });
});
