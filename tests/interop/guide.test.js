// The app that the guide builds, on PostgreSQL and as a Worker on D1, with the guide's own commands and its page in Chromium.

import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { get } from "node:http";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { test } from "node:test";
import { promisify } from "node:util";
import { launchOn } from "./apps.js";
import { startPostgres } from "./postgres.js";
import { ADDRESS, APP_KEY, STRANGER, failureOf, launchChromium, newKey, run, serve, submitForm, until } from "./support.js";
import { MIGRATIONS, WORKER, failureOfWorker, startD1 } from "./worker.js";

const ED25519 = "999875ef62f6edfc9db332517abd7eea90d2c727854b267e9933a489c40ad481";
// The generator of secp256k1.
const OTHER_KEY = "0279be667ef9dcbbac55a06295ce870b07029bfcdb2dce28d959f2815b16f81798";
const appKey = (public_key, curve = "secp256k1") => ({ public_key, curve, type: "web3auth_app_key" });
const linked = (address) => ({ address, type: "ethereum" });
const now = () => Math.floor(Date.now() / 1000);

function blocks(page, language) {
  const text = readFileSync(new URL(`../../${page}`, import.meta.url), "utf8");
  return [...text.matchAll(new RegExp(`\`\`\`${language}\n(.*?)\`\`\``, "gs"))].map(([, code]) => code);
}

test("the guide's app", (t) => drills(t, false));
test("the guide's app on a Worker", (t) => drills(t, true));

async function drills(t, isWorker) {
  const [db, key] = [await (isWorker ? startD1 : startPostgres)(t), await newKey()];
  const start = async (t, env) => {
    const process = isWorker
      ? await launchOn(t, WORKER, db, { env: { ...key.env, ...env } })
      : run(t, "guide", { env: { ...key.env, DATABASE_URL: db.url, ...env } });
    const url = process.url ?? `http://${await process.host()}`;
    const send = (token, path, method) => fetch(url + path, { method, headers: { authorization: `Bearer ${token}` } });
    // The text of a reply, or the code of a refusal.
    const ask = async (token, path = "/me", method = "GET") => {
      const response = await send(token, path, method);
      const text = await response.text();
      return response.ok ? text : (text.match(/"error":"(\w+)"/)?.[1] ?? response.status);
    };
    return { ...process, url, send, ask, logOut: (token) => ask(token, "/logout-everywhere", "POST") };
  };
  const holding = (...wallets) => key.mint({ wallets });
  const walletLogin = (address) => key.mint({ iss: "web3auth.io", wallets: [linked(address)] });
  const withEmptyDatabase = (name, body) => {
    const drop = "DROP TABLE IF EXISTS accounts";
    db.sql(isWorker ? `${drop}; ${MIGRATIONS.join("\n")}` : `SET client_min_messages = warning; ${drop}`);
    return t.test(name, { timeout: 180_000 }, body);
  };
  const onServerOnly = (name, body) => isWorker || withEmptyDatabase(name, body);

  await withEmptyDatabase("answers each of the guide's commands as its comment says", async (t) => {
    const issuer = run(t, "tower-web3auth", { args: ["issuer", "--port", "0"], stderr: "ignore" });
    const env = { WEB3AUTH_VERIFICATION_KEY: "" };
    while (!env.WEB3AUTH_UNIFIED_JWKS_URL) {
      const [name, value] = (await issuer.line(/^WEB3AUTH_.*/)).split("=");
      env[name] = value;
    }
    const { origin } = new URL(env.WEB3AUTH_UNIFIED_JWKS_URL);
    const cwd = mkdtempSync(join(tmpdir(), "guide-"));
    t.after(() => rmSync(cwd, { recursive: true }));
    const type = async (app, script) => {
      const checked = script.replace(/^(curl .*?) +# (.*?)\.*$/gm, '$1 | grep -qF "$2"');
      const local = checked.replaceAll("http://127.0.0.1:7733", origin).replaceAll("localhost:3000", app.url);
      const options = { cwd, timeout: 60_000, env: { PATH: process.env.PATH } };
      return (await promisify(execFile)("bash", ["-exc", `${local}\nwait`], options)).stdout;
    };
    const [members, guests, ...later] = blocks("docs/guide.md", "sh").filter((block) => block.includes("localhost:3000"));
    assert.equal(later.length, 5);
    await type(await start(t, env), members + guests);
    const { evmAddress } = await (await fetch(`${origin}/token?user=alice`)).json();
    const app = await start(t, { ...env, ADMIN: isWorker ? evmAddress : evmAddress.toLowerCase() });
    assert.match(await type(app, members.replace(/^curl.*/gm, "") + later.join("")), /^data: news for 0x/);
  });

  await withEmptyDatabase("lets no user log another out through a linked wallet", async (t) => {
    const app = await start(t);
    const [owner, linker] = [await key.mint(), await holding(appKey(OTHER_KEY), linked(ADDRESS), linked(STRANGER))];
    const wallet = await walletLogin(STRANGER);
    for (const [leaver, others] of [[linker, [owner, wallet]], [owner, [linker]], [wallet, [linker]]]) {
      db.sql("DELETE FROM accounts");
      await app.logOut(leaver);
      assert.equal(await app.ask(leaver), "revoked_token");
      for (const other of others) assert.match(await app.ask(other), /^member 0x/);
    }
  });

  await withEmptyDatabase("ends every earlier token that shares an app key, and no later one", async (t) => {
    const app = await start(t);
    const wallets = [appKey(ED25519, "ed25519"), appKey(APP_KEY)];
    const [leaver, later] = [await key.mint({ wallets, iat: now() + 20 }), await key.mint({ wallets, iat: now() + 22 })];
    const earlier = [await key.mint(), await holding(wallets[0])];
    await app.logOut(leaver);
    for (const token of [leaver, ...earlier]) assert.equal(await app.ask(token), "revoked_token");
    assert.equal(await app.ask(later), `member ${ADDRESS}`);
  });

  await withEmptyDatabase("lets only an admin with an app key ban, and bans every login that lists the address", async (t) => {
    const app = await start(t, { ADMIN: ADDRESS });
    const linker = await holding(appKey(OTHER_KEY), linked(STRANGER), linked(ADDRESS));
    const ban = (token) => app.ask(token, `/admin/bans/${STRANGER.toLowerCase()}`, "PUT");
    for (const token of [linker, await walletLogin(ADDRESS)]) assert.equal(await ban(token), "forbidden");
    assert.equal(await app.ask(linker, `/wallets/${STRANGER}/orders`), `the orders of ${STRANGER}`);
    assert.equal(await ban(await key.mint()), "");
    for (const token of [linker, await walletLogin(STRANGER)]) {
      assert.equal(await app.ask(token, `/wallets/${STRANGER}/orders`), "forbidden");
      assert.equal(await app.ask(token, "/"), "Hello, guest");
    }
    assert.match(await app.ask(await holding(appKey(OTHER_KEY))), /^member 0x/);
  });

  await onServerOnly("opens a table whose columns may be null, as the guide of 0.1.2 made it", async (t) => {
    db.sql(`CREATE TABLE accounts (address TEXT PRIMARY KEY, is_admin BOOLEAN, is_banned BOOLEAN, logged_out_at BIGINT);
            INSERT INTO accounts VALUES ('${ADDRESS}', TRUE, NULL, ${now() - 60}), ('${STRANGER}', NULL, TRUE, NULL)`);
    const [app, newcomer] = [await start(t), await holding(appKey(OTHER_KEY))];
    assert.equal(await app.ask(await key.mint()), `admin ${ADDRESS}`);
    assert.equal(await app.ask(await key.mint({ iat: now() - 90 })), "revoked_token");
    assert.equal(await app.ask(await walletLogin(STRANGER)), "forbidden");
    assert.equal(await app.logOut(newcomer), "");
    assert.equal(await app.ask(newcomer), "revoked_token");
  });

  await withEmptyDatabase("lets nobody in, even as a guest, while its database fails", async (t) => {
    const app = await start(t);
    db.sql("DROP TABLE accounts");
    for (const path of ["/me", "/"]) assert.equal(await app.ask(await key.mint(), path), "authorization_unavailable");
  });

  await onServerOnly("with CACHE_SECONDS, keeps a login's answer for that long, and never a refusal", async (t) => {
    const app = await start(t, { CACHE_SECONDS: "3" });
    const [old, fresh] = [await key.mint({ iat: now() - 60 }), await key.mint({ iat: now() + 20 })];
    const began = performance.now();
    assert.equal(await app.logOut(old), "");
    // The answer was stored between `began` and now. A slow machine can make neither check fail.
    const deadline = performance.now() + 3500;
    await until("the answer is dropped", async () => {
      const [asked, answer] = [performance.now(), await app.ask(old)];
      if (answer === "revoked_token") return true;
      assert.equal(answer, `member ${ADDRESS}`);
      assert.ok(asked < deadline, "the answer was kept for too long");
    });
    assert.ok(performance.now() - began >= 3000, "the answer was dropped too soon");
    assert.equal(await app.ask(fresh), `member ${ADDRESS}`);
    assert.equal(await app.ask(old), "revoked_token");

    db.sql(`INSERT INTO accounts (address, is_banned) VALUES ('${STRANGER}', TRUE)`);
    const linker = await key.mint({ iat: now() + 20, wallets: [appKey(APP_KEY), linked(STRANGER)] });
    assert.equal(await app.ask(linker), "forbidden");
    db.sql("UPDATE accounts SET is_banned = FALSE");
    assert.equal(await app.ask(linker), `member ${ADDRESS}`);
  });

  await onServerOnly("exits cleanly on SIGTERM with a feed open", async (t) => {
    const app = await start(t);
    const feed = await app.send(await key.mint(), `/wallets/${ADDRESS}/feed`);
    assert.equal(feed.status, 200);
    assert.deepEqual(await app.stop("SIGTERM"), [0, null]);
  });

  await onServerOnly("logs requests, and their headers too if RUST_LOG asks for that", async (t) => {
    for (const [RUST_LOG, first] of [[undefined, "answered"], ["guide=debug", "received"]]) {
      const app = await start(t, { RUST_LOG });
      await app.ask("nobody");
      assert.equal(await app.line(/received|answered/), first);
    }
  });

  await onServerOnly("names what is wrong with its settings", () => {
    const env = { ...key.env, DATABASE_URL: db.url };
    assert.match(failureOf("guide", key.env), /DATABASE_URL/);
    for (const name of ["ADMIN", "APP_ORIGIN", "CACHE_SECONDS", "DATABASE_URL"]) {
      assert.match(failureOf("guide", { ...env, [name]: "*" }), new RegExp(name));
    }
  });

  if (isWorker) {
    await withEmptyDatabase("names what is wrong with its settings", async (t) => {
      assert.match(await failureOfWorker(t, key.env), /`DB`/);
      for (const [name, value] of [["ADMIN", ADDRESS], ["APP_ORIGIN", "*"], ["APP_ORIGIN", ["https://app.test"]], ["CACHE_SECONDS", "5"]]) {
        assert.match(await failureOfWorker(t, { ...key.env, ...db.env, [name]: value }), new RegExp(name));
      }
    });
  }

  await withEmptyDatabase("in Chromium", async (t) => {
    const scripts = { "/api.js": blocks("README.md", "js")[0], "/page.js": blocks("docs/guide.md", "js")[0] };
    let app;
    const front = await serve(t, ({ url }, response) => {
      if (!scripts[url]) return response.end("<!doctype html>");
      response.setHeader("content-type", "text/javascript").end(scripts[url].replace("http://localhost:3000", app.url));
    });
    app = await start(t, { APP_ORIGIN: front });
    const context = await (await launchChromium(t)).newContext();
    const tab = await context.newPage();
    await tab.goto(front);
    await tab.evaluate("import('/page.js').then((page) => void Object.assign(globalThis, page))");
    const sdk = (token) => `{ idToken: "${token}", logout: async () => { globalThis.hasLoggedOut = true } }`;
    const me = () => tab.evaluate("me().then((response) => response.text())");
    const [alice, bob] = [await key.mint(), await holding(appKey(OTHER_KEY))];

    await t.test("shows no user another's cached reply, by cookie or by header", async (t) => {
      // Stands in for a handler that lets its reply be cached.
      let requests = 0;
      const caching = await serve(t, ({ headers }, response) => {
        requests++;
        get(app.url, { headers }, (reply) => {
          reply.pipe(response.writeHead(200, [...reply.rawHeaders, "Cache-Control", "max-age=300"]));
        });
      });
      const own = await context.newPage();
      await own.goto(caching);
      const greeting = (headers) => own.evaluate((headers) => fetch("/", { headers }).then((r) => r.text()), headers);
      assert.equal(await greeting({}), "Hello, guest");
      await tab.evaluate(`logIn(${sdk(alice)})`);
      assert.equal(await greeting({}), `Hello, ${ADDRESS}`);
      const before = requests;
      assert.equal(await greeting({}), `Hello, ${ADDRESS}`);
      assert.equal(requests, before, "the reply was not cached");
      await tab.evaluate(`logIn(${sdk(bob)})`);
      const bobs = await greeting({});
      assert.match(bobs, /^Hello, 0x7E5F/);
      assert.equal(await greeting({ authorization: `Bearer ${alice}` }), `Hello, ${ADDRESS}`);
      assert.equal(await greeting({ authorization: `Bearer ${bob}` }), bobs);
    });

    await t.test("keeps a third origin from reading or changing anything", async (t) => {
      await tab.evaluate(`logIn(${sdk(alice)})`);
      const third = await context.newPage();
      await third.goto(await serve(t, (_, response) => response.end("<!doctype html>")));
      const call = (path, init) => third.evaluate(([url, init]) => fetch(url, init).then(() => {}), [app.url + path, init]);
      await assert.rejects(call("/me", { credentials: "include" }), /Failed to fetch/);
      const response = await submitForm(third, `${app.url}/logout-everywhere`);
      assert.match(await response.request().headerValue("cookie"), /^__Host-/);
      assert.equal(response.status(), 401);
      assert.equal(await me(), `member ${ADDRESS}`);
    });

    await t.test("closes every open feed at logout", async () => {
      await tab.evaluate(`logIn(${sdk(alice)})`);
      await tab.evaluate(`void (globalThis.opened = [watch("${ADDRESS}"), watch("${ADDRESS}")])`);
      await tab.waitForFunction("opened.every((feed) => feed.readyState === EventSource.OPEN)");
      await tab.evaluate(`logOut(${sdk(alice)}).then(() => delete globalThis.hasLoggedOut)`);
      assert.ok(await tab.evaluate("opened.every((feed) => feed.readyState === EventSource.CLOSED)"));
    });

    await t.test("logs in, follows a feed until a ban, and can still log out", async () => {
      await tab.evaluate(`logIn(${sdk(alice)})`);
      const heard = `new Promise((resolve) => { (globalThis.feed = watch("${ADDRESS}")).onmessage = (event) => resolve(event.data) })`;
      assert.equal(await tab.evaluate(heard), `news for ${ADDRESS}`);
      db.sql("UPDATE accounts SET is_banned = TRUE");
      await tab.waitForFunction("feed.readyState === EventSource.CLOSED", undefined, { timeout: 60_000 });
      assert.match(await me(), /"forbidden"/);
      await tab.evaluate(`logOut(${sdk(alice)})`);
      assert.deepEqual([await context.cookies(), await tab.evaluate("hasLoggedOut")], [[], true]);
    });
  });
}
