// Chromium calls the shop and the guide's Worker from a front end on another origin, and from origins that are not trusted.

import assert from "node:assert/strict";
import { test } from "node:test";
import { ADDRESS, CLIENT_ID, STRANGER, failureOf, launchChromium, newKey, run, serve, submitForm } from "./support.js";
import { failureOfWorker, launchWorker, startD1 } from "./worker.js";

const ORDERS = `/wallets/${ADDRESS}/orders`;
const RPC = "/shop.Shop/WatchOrders";
const GRPC_WEB = { "content-type": "application/grpc-web+proto", "x-grpc-web": "1", "x-user-agent": "grpc-web", "grpc-timeout": "9S" };
const CONNECT = { "content-type": "application/proto", "connect-protocol-version": "1", "connect-timeout-ms": "9000" };
const BLOCKED = /Failed to fetch/;

const bearer = (token) => ({ authorization: `Bearer ${token}` });
const order = (item, headers) => ({ headers: { "content-type": "application/json", ...headers }, body: JSON.stringify({ item }) });
const emptyPage = (t) => serve(t, (_, response) => response.end("<!doctype html>"));
// To a browser, `localhost` and `127.0.0.1` are two sites, and two ports of one are two origins.
const onAnotherSite = (origin) => origin.replace("127.0.0.1", "localhost");
const startShop = async (t, env) => `http://${await run(t, "shop", { env }).host()}`;

// The guide's app has no gRPC, takes no orders, and words its replies in its own way.
const SHOP = {
  isShop: true,
  variable: "SHOP_ORIGIN",
  start: startShop,
  guestPage: "/hello",
  post: ORDERS,
  codeIn: ({ text }) => JSON.parse(text).code,
  accountIn: ({ text }) => JSON.parse(text).account,
};
const WORKER = {
  variable: "APP_ORIGIN",
  start: async (t, env) => (await launchWorker(t, { env: { ...env, ...(await startD1(t)).env } })).url,
  guestPage: "/",
  post: "/login",
  codeIn: ({ text }) => JSON.parse(text).error,
  accountIn: ({ text }) => text.replace("member ", ""),
};

async function open(context, origin) {
  const page = await context.newPage();
  await page.goto(origin);
  return page;
}

// Calls `fetch` in a page or a frame, and returns what its script can see of the reply.
const caller = (page, shop) => (method, path, options) =>
  page.evaluate(
    async ([url, options]) => {
      const response = await fetch(url, { credentials: "include", ...options });
      return { status: response.status, headers: Object.fromEntries(response.headers), text: await response.text() };
    },
    [shop + path, { method, ...options }],
  );

// Resolves to "open" or "error". The page's `heard` then resolves to the first event's data.
const watch = (page, shop, withCredentials) =>
  page.evaluate(
    ([url, withCredentials]) => {
      const source = new globalThis.EventSource(url, { withCredentials });
      globalThis.heard = new Promise((resolve) => (source.onmessage = ({ data }) => resolve(data)));
      return new Promise((resolve) => (source.onopen = source.onerror = ({ type }) => resolve(type)));
    },
    [`${shop}/wallets/${ADDRESS}/feed`, withCredentials],
  );

for (const app of [SHOP, WORKER]) test(`a front end on the origin that ${app.variable} names`, (t) => drills(t, app));

async function drills(t, { isShop, variable, start, guestPage, post, codeIn, accountIn }) {
  const inShopOnly = (name, body) => isShop && t.test(name, body);
  const [key, front, browser] = [await newKey(), await emptyPage(t), await launchChromium(t)];
  const shop = await start(t, { ...key.env, [variable]: front });
  const [token, context] = [await key.mint(), await browser.newContext()];
  const page = await open(context, front);
  const call = caller(page, shop);

  await inShopOnly("posts with a Bearer token", async () => {
    const reply = await call("POST", ORDERS, { ...order("tea", bearer(token)), credentials: "omit" });
    assert.equal(JSON.parse(reply.text).item, "tea");
  });

  await t.test("reads a 401, also of a method that needs a preflight", async () => {
    const reply = await call("PUT", `/admin/bans/${STRANGER}`, { headers: bearer(await key.mint({}, "-1s")) });
    assert.deepEqual([reply.status, codeIn(reply)], [401, "expired_token"]);
  });

  await inShopOnly("passes the preflight of gRPC-Web, and reads the status of a refusal", async () => {
    const { headers } = await call("POST", RPC, { headers: { ...GRPC_WEB, ...bearer(await key.mint({}, "-1s")) } });
    assert.equal(headers["grpc-status"], "16");
    assert.match(headers["grpc-message"], /^expired_token/);
  });

  await inShopOnly("passes the preflight of Connect, and reads the body of a refusal", async () => {
    const reply = await call("POST", RPC, { headers: { ...CONNECT, ...bearer(await key.mint({}, "-1s")) } });
    assert.deepEqual([reply.status, JSON.parse(reply.text).error], [401, "expired_token"]);
  });

  await t.test("reads Retry-After while the issuer's keys cannot be fetched", async (t) => {
    const broken = await serve(t, (_, response) => response.writeHead(500).end());
    const env = { WEB3AUTH_CLIENT_ID: CLIENT_ID, WEB3AUTH_ISSUERS: "social", WEB3AUTH_SOCIAL_JWKS_URL: broken };
    const keyless = await start(t, { ...env, [variable]: front });
    const reply = await caller(page, keyless)("GET", "/me", { headers: bearer(token) });
    assert.equal(reply.status, 503);
    assert.match(reply.headers["retry-after"], /^\d+$/);
  });

  await t.test("gets the cookie from /login, but only if its fetch includes credentials", async () => {
    assert.equal((await call("POST", "/login", { headers: bearer(token), credentials: "same-origin" })).status, 200);
    assert.deepEqual(await context.cookies(), []);
    await call("POST", "/login", { headers: bearer(token) });
    assert.equal(accountIn(await call("GET", "/me")), ADDRESS);
  });

  await t.test("follows a feed with the cookie, but only with withCredentials", async () => {
    assert.equal(await watch(page, shop, false), "error");
    assert.equal(await watch(page, shop, true), "open");
    if (!isShop) return assert.equal(await page.evaluate("heard"), `news for ${ADDRESS}`);
    await call("POST", ORDERS, order("cake"));
    assert.equal(JSON.parse(await page.evaluate("heard")).item, "cake");
  });

  await t.test("has a neighbour that can neither read nor change anything with that cookie", async (t) => {
    const third = await open(context, await emptyPage(t));
    const intrude = caller(third, shop);
    await assert.rejects(intrude("GET", "/me"), BLOCKED);
    await assert.rejects(intrude("POST", post, order("coal")), BLOCKED);
    await assert.rejects(intrude("POST", RPC, { headers: GRPC_WEB }), BLOCKED);
    assert.equal(await watch(third, shop, true), "error");
    // Such a request needs no preflight and has the cookie, as any port of the shop's host can see.
    let sent;
    const witness = await serve(t, (request, response) => {
      sent = request.headers.cookie;
      response.end();
    });
    await caller(third, witness)("POST", "/", { mode: "no-cors" });
    assert.equal(sent, `__Host-web3auth=${token}`);
    const [logout] = await Promise.all([third.waitForResponse(`${shop}/logout`), intrude("POST", "/logout", { mode: "no-cors" })]);
    assert.equal(logout.status(), 403);
    assert.equal((await submitForm(third, `${shop}/logout-everywhere`)).status(), 401);
    assert.equal(accountIn(await call("GET", "/me")), ADDRESS);
    if (isShop) assert.deepEqual(JSON.parse((await call("GET", ORDERS)).text).map(({ item }) => item), ["tea", "cake"]);
  });

  await t.test("has the cookie in a frame of the same site, but not in another site's", async (t) => {
    const framing = await serve(t, (_, response) => response.end(`<!doctype html><iframe src="${front}"></iframe>`));
    const inFrameOf = async (origin) => caller((await open(context, origin)).frames()[1], shop);
    assert.equal((await (await inFrameOf(framing))("GET", "/me")).status, 200);
    const framed = await inFrameOf(onAnotherSite(framing));
    assert.equal((await framed("POST", "/login", { headers: bearer(await key.mint({}, "2h")) })).status, 200);
    assert.deepEqual((await context.cookies()).map(({ value }) => value), [token]);
    assert.equal(codeIn(await framed("GET", "/me")), "missing_token");
  });

  await t.test("clears the cookie with /logout, even if its token has expired", async () => {
    const [cookie] = await context.cookies();
    await context.addCookies([{ ...cookie, value: await key.mint({}, "-1s") }]);
    assert.equal(codeIn(await call("GET", "/me")), "expired_token");
    assert.equal((await call("POST", "/logout")).status, 200);
    assert.deepEqual(await context.cookies(), []);
  });

  await t.test("can use a Bearer token but not the cookie if it is on another site", async (t) => {
    const shop = await start(t, { ...key.env, [variable]: onAnotherSite(front) });
    const call = caller(await open(context, onAnotherSite(front)), shop);
    assert.equal((await call("POST", post, order("tea", bearer(token)))).status, 200);
    assert.equal((await call("POST", "/login", { headers: bearer(token) })).status, 200);
    assert.deepEqual(await context.cookies(), []);
    // A cookie that the shop's own page has stored is not sent from there either.
    const own = caller(await open(context, shop + guestPage), shop);
    await own("POST", "/login", { headers: bearer(token) });
    assert.equal((await own("GET", "/me")).status, 200);
    assert.equal(codeIn(await call("GET", "/me")), "missing_token");
  });

  await t.test(`is refused like any other when ${variable} is not set`, async (t) => {
    const call = caller(page, await start(t, key.env));
    await assert.rejects(call("GET", guestPage), BLOCKED);
    await assert.rejects(call("POST", post, order("tea", bearer(token))), BLOCKED);
  });
}

const NO_ORIGINS = [
  ...["*", "null", "localhost:5173", "https://app.test/shop", "https://app.test?a", "https://*.app.test"],
  ...["https://me@app.test", "https://a.test,https://b.test", "https://bücher.test"],
];

test("text that is no origin stops the shop with an error that names the variable", async () => {
  const { env } = await newKey();
  for (const origin of NO_ORIGINS) assert.match(failureOf("shop", { ...env, SHOP_ORIGIN: origin }), /^error: SHOP_ORIGIN: .*write one scheme and host/);
});

test("text that is no origin stops the Worker with an error that names the variable", async (t) => {
  const [{ env }, d1] = [await newKey(), await startD1(t)];
  for (const origin of NO_ORIGINS) assert.match(await failureOfWorker(t, { ...env, ...d1.env, APP_ORIGIN: origin }), /APP_ORIGIN is wrong: /);
});

test("the shop takes an origin as people type it, for CORS, the cookie and the logout alike", async (t) => {
  const key = await newKey();
  const headers = { origin: "https://app.test", "sec-fetch-site": "same-site", cookie: `__Host-web3auth=${await key.mint()}` };
  for (const SHOP_ORIGIN of ["https://app.test/", "HTTPS://App.test", "https://app.test:443/", " https://app.test\r\n"]) {
    const shop = await startShop(t, { ...key.env, SHOP_ORIGIN });
    for (const path of ["/login", "/logout"]) {
      const reply = await fetch(shop + path, { method: "POST", headers });
      assert.deepEqual([reply.status, reply.headers.get("access-control-allow-origin")], [200, headers.origin], SHOP_ORIGIN);
    }
  }
});
