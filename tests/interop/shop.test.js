// The shop example, from Chromium and from grpc-js.

import assert from "node:assert/strict";
import { once } from "node:events";
import { test } from "node:test";
import { ADDRESS, STRANGER, bearer, failureOf, grpcClient, inEveryCase, launchChromium, newKey, run, serve } from "./support.js";

const QUICK = { SHOP_RECHECK_SECONDS: "1" };

test("in Chromium", async (t) => {
  const shop = `http://${await run(t, "shop", { env: QUICK }).host()}`;
  const browser = await launchChromium(t);
  const press = (page, name) => page.getByRole("button", { name }).click();
  const account = async (page) => (await page.getByRole("status").textContent()).match(/0x\w+/)[0];
  const logIn = async (user, page) => {
    // Each context has cookies of its own, like another device.
    page ??= await (await browser.newContext()).newPage();
    await page.goto(shop);
    await page.getByLabel("User").fill(user);
    await press(page, "Log in");
    await page.getByText("(live)").waitFor();
    return page;
  };
  const greeting = async (page) => {
    const tab = await page.context().newPage();
    await tab.goto(`${shop}/hello`);
    return tab.getByRole("heading").textContent();
  };
  const [laptop, phone, bob, admin] = [await logIn("alice"), await logIn("alice"), await logIn("<i>bob"), await logIn("admin")];

  await t.test("a login is a cookie that no script can read, and that pages and reloads carry", async () => {
    const [cookie] = await bob.context().cookies();
    assert.match(cookie.name, /^__Host-/);
    assert.equal(await bob.evaluate("document.cookie"), "");
    assert.equal(await greeting(bob), "Hello, <i>bob");
    await bob.reload();
    await bob.getByText("(live)").waitFor();
  });

  await t.test("an order reaches each of its owner's feeds", async () => {
    await laptop.getByLabel("Item").fill("<b>tea</b>");
    await press(laptop, "Order");
    for (const page of [laptop, phone]) {
      assert.equal(await page.getByRole("listitem").textContent(), "<b>tea</b>");
    }
    assert.equal(await bob.getByRole("listitem").count(), 0);
  });

  await t.test("a form from another origin is refused, though it carries the cookie", async (t) => {
    const form = `<!doctype html><form method="post" action="${shop}/logout-everywhere"><button>Win</button></form>`;
    const tab = await laptop.context().newPage();
    await tab.goto(await serve(t, (_, response) => response.end(form)));
    const [response] = await Promise.all([tab.waitForResponse(`${shop}/logout-everywhere`), press(tab, "Win")]);
    assert.match(await response.request().headerValue("cookie"), /^__Host-/);
    assert.equal(response.status(), 401);
    assert.match((await response.json()).detail, /another origin/);
    assert.equal(await greeting(laptop), "Hello, alice");
  });

  await t.test("a logout ends the feed on another device, whose EventSource then gives up", async () => {
    await press(laptop, "Log out everywhere");
    await laptop.getByText("Logged out everywhere.").waitFor();
    assert.deepEqual(await laptop.context().cookies(), []);
    await phone.getByText("(live)").waitFor({ state: "hidden" });
    await phone.getByText("(revoked_token)").waitFor();
    assert.equal(await greeting(phone), "Hello, guest");
  });

  await t.test("a new login works over the stale cookie", async () => {
    const [stale] = await phone.context().cookies();
    await logIn("alice", phone);
    assert.notEqual((await phone.context().cookies())[0].value, stale.value);
    assert.equal(await greeting(phone), "Hello, alice");
  });

  await t.test("a ban ends the feed, and makes its user a guest", async () => {
    await admin.getByLabel("Address").fill(await account(bob));
    await press(admin, "Ban");
    await bob.getByText("(live)").waitFor({ state: "hidden" });
    await bob.getByText("(forbidden)").waitFor();
    assert.equal(await greeting(bob), "Hello, guest");
  });

  const logOut = async (page) => {
    assert.equal((await page.context().cookies()).length, 1);
    await page.getByRole("button", { name: "Log out", exact: true }).click();
    await page.getByText("Logged out.").waitFor();
    assert.deepEqual(await page.context().cookies(), []);
  };

  await t.test("a banned user can still log out", () => logOut(bob));

  await t.test("a plain logout closes this page's feed, and leaves the user's other devices logged in", async () => {
    const other = await logIn("admin");
    const feedClosed = other.waitForEvent("requestfailed", (request) => request.url().endsWith("/feed"));
    await Promise.all([feedClosed, logOut(other)]);
    assert.equal(await greeting(admin), "Hello, admin");
  });
});

test("a build without debug assertions, as a release is, never becomes the demo", () => {
  assert.match(failureOf("shop-release"), /^error: .*WEB3AUTH_CLIENT_ID/);
});

test("with real settings", async (t) => {
  const key = await newKey();
  const host = await run(t, "shop", { env: { ...key.env, ...QUICK } }).host();
  const client = grpcClient(t, "shop/shop.proto", (proto) => proto.shop.Shop, host);
  const post = (path, token, body) =>
    fetch(`http://${host}${path}`, {
      method: "POST",
      headers: { authorization: `Bearer ${token}`, "content-type": "application/json" },
      body: JSON.stringify(body),
    });
  const ending = async (call) => {
    const [error] = await once(call, "error");
    return `${error.code} ${error.details.split(":")[0]}`;
  };

  await t.test("the shop has no demo login", async () => {
    assert.equal((await post("/demo/login", "", "admin")).status, 404);
  });

  await t.test("grpc-js gets its orders, and then status 16 when the token expires", async () => {
    const token = await key.mint({}, "5s");
    const call = client.watchOrders({ address: inEveryCase(ADDRESS).at(-1) }, bearer(token));
    const items = [];
    call.on("data", (order) => items.push(order.item));
    await once(call, "metadata");
    for (const item of ["tea", "cake"]) await post(`/wallets/${ADDRESS}/orders`, token, { item });
    assert.equal(await ending(call), "16 expired_token");
    assert.deepEqual(items, ["tea", "cake"]);
  });

  await t.test("grpc-js meets the same rule as HTTP, on an open stream too", async () => {
    const token = await key.mint();
    assert.equal(await ending(client.watchOrders({ address: STRANGER }, bearer(token))), "7 wallet_not_owned");
    const open = client.watchOrders({ address: ADDRESS }, bearer(token)).resume();
    await once(open, "metadata");
    const [how] = await Promise.all([ending(open), post("/logout-everywhere", token)]);
    assert.equal(how, "16 revoked_token");
    assert.equal(await ending(client.watchOrders({ address: ADDRESS }, bearer(token))), "16 revoked_token");
  });
});
