// Chromium judges the layers' defaults, on a server with plain handlers and no option but its sources and one trusted origin.

import assert from "node:assert/strict";
import { test } from "node:test";
import { converse, launchChromium, newKey, run, serve, submitForm } from "./support.js";

const emptyPage = (t) => serve(t, (_, response) => response.end("<!doctype html>"));

// The cases run together, so that they wait for the same 30 seconds.
test("Chromium", { concurrency: true, timeout: 180_000 }, async (t) => {
  const [key, trusted, neighbour, browser] = [await newKey(), await emptyPage(t), await emptyPage(t), await launchChromium(t)];
  const app = `http://${await run(t, "interop-defaults", { env: { ...key.env, APP_ORIGIN: trusted } }).host()}`;
  const sockets = `${app.replace("http", "ws")}/ws`;
  const ban = (name) => fetch(`${app}/bans/${name}`, { method: "PUT" });

  const COOKIES = {
    login: (page, token) => page.evaluate((token) => fetch("/login", { method: "POST", headers: { authorization: `Bearer ${token}` } }), token),
    // A socket can overtake a write to `document.cookie`.
    other: (page, token) => page.context().addCookies([{ name: "token", value: token, url: app }]),
  };
  // One of the app's own pages, in a browser profile of its own.
  const visit = async () => {
    const page = await (await browser.newContext()).newPage();
    await page.goto(app);
    return page;
  };
  const logIn = async (name, store = COOKIES.login) => {
    const page = await visit();
    await store(page, await key.mint({ name }));
    return page;
  };

  const cases = {
    "sees a socket close with 1008 and the code at a ban": async () => {
      const ending = await converse(await logIn("talker"), sockets, () => ban("talker"));
      assert.deepEqual(ending, { heard: ["ping"], code: 1008, reason: "forbidden", wasClean: true });
    },
    "sees a socket close with 1008 and the code at expiry": async () => {
      const page = await visit();
      await COOKIES.other(page, await key.mint({ name: "brief" }, "20s"));
      assert.deepEqual(await converse(page, sockets), { heard: ["ping"], code: 1008, reason: "expired_token", wasClean: true });
    },
    "sees a fetch of NDJSON fail at a ban": async () => {
      const page = await logIn("reader");
      await page.evaluate("fetch('/lines').then((response) => void (globalThis.lines = response.body.getReader()))");
      assert.match(await page.evaluate("lines.read().then(({ value }) => new TextDecoder().decode(value))"), /^{}\n/);
      await ban("reader");
      await assert.rejects(page.evaluate("(async () => { while (!(await lines.read()).done); })()"), /network error/);
    },
  };

  for (const [kind, store] of Object.entries(COOKIES)) {
    cases[`acts with the ${kind} cookie for the app's own pages and a trusted origin's, and not for a neighbour's`] = async () => {
      const page = await logIn(kind, store);
      for (const [who, origin] of Object.entries({ own: app, neighbour, trusted })) {
        await page.goto(origin);
        const { heard } = await converse(page, sockets, () => page.evaluate("socket.close()"));
        assert.deepEqual(heard, who === "neighbour" ? [] : ["ping"], who);
        const post = (url) => fetch(url, { method: "POST", mode: "no-cors", credentials: "include" }).then(() => {});
        await page.evaluate(post, `${app}/act/${kind}-${who}-fetch`);
        const reply = await submitForm(page, `${app}/act/${kind}-${who}-form`);
        assert.match(await reply.request().headerValue("cookie"), /=eyJ/);
        assert.match(await reply.text(), who === "neighbour" ? /missing_token.*another origin.*trust_origin/ : /^done$/);
      }
      const deeds = (await (await fetch(`${app}/deeds`)).text()).split(" ").filter((deed) => deed.startsWith(kind));
      assert.deepEqual(deeds, ["own-fetch", "own-form", "trusted-fetch", "trusted-form"].map((deed) => `${kind}-${deed}`));
    };
  }
  await Promise.all(Object.entries(cases).map(([name, body]) => t.test(name, body)));
});
