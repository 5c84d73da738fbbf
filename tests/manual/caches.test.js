// nginx, with a default lifetime such as many CDNs have, stands in front of a server that sets no caching header itself.

import assert from "node:assert/strict";
import { test } from "node:test";
import { freePort, nginxArguments } from "./nginx.js";
import { scratch, start, startIssuer, startServer } from "./support.js";

test("behind a shared cache", async (t) => {
  let nginx;
  // Registered first, so that it stops before its folder goes.
  t.after(() => nginx?.stop());
  const [{ env, mint }, port] = [await startIssuer(t), await freePort()];
  const http = `proxy_cache_path cache keys_zone=replies:1m;
    server {
      listen 127.0.0.1:${port};
      location / {
        proxy_pass ${await startServer(t, env)};
        proxy_cache replies;
        proxy_cache_valid 200 302 1m;
        add_header X-Cache $upstream_cache_status always;
      }
    }`;
  nginx = start(t, "nginx", nginxArguments(scratch(t), http));
  await nginx.until((log) => log.includes("start worker process"));

  const [alice, bob] = [await mint({ user: "alice" }), await mint({ user: "bob" })];
  const get = async (path, user) => {
    const headers = user ? { authorization: `Bearer ${user.idToken}` } : {};
    const reply = await fetch(`http://127.0.0.1:${port}${path}`, { headers, redirect: "manual" });
    const text = await reply.text();
    return `${reply.headers.get("x-cache")} ${reply.ok ? text : reply.status}`;
  };

  await t.test("a reply that passes no layer is stored, even if it answers a token", async () => {
    assert.equal(await get("/unguarded", alice), "MISS for everyone");
    assert.equal(await get("/unguarded"), "HIT for everyone");
  });

  await t.test("each user gets their own reply, and a stranger 401", async () => {
    for (const user of [alice, bob, alice]) assert.equal(await get("/me", user), `MISS Hello, ${user.evmAddress}`);
    assert.equal(await get("/me"), "MISS 401");
  });

  await t.test("a member does not get the page of the guest before them", async () => {
    assert.equal(await get("/guests-too"), "MISS Hello, guest");
    assert.equal(await get("/guests-too", alice), `MISS Hello, ${alice.evmAddress}`);
    assert.equal(await get("/guests-too"), "MISS Hello, guest");
  });

  await t.test("a member does not get the redirect of the stranger before them", async () => {
    assert.equal(await get("/redirecting"), "MISS 302");
    assert.equal(await get("/redirecting", alice), `MISS Hello, ${alice.evmAddress}`);
    assert.equal(await get("/redirecting"), "MISS 302");
  });
});
