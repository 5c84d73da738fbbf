// The shop example, from Chromium and from grpc-js.

import assert from "node:assert/strict";
import { once } from "node:events";
import { test } from "node:test";
import { ADDRESS, STRANGER, bearer, grpcClient, launchChromium, newKey, run } from "./support.js";

test("in Chromium, a user logs in, orders, watches the feed, logs out everywhere and is refused", async (t) => {
  const host = await run(t, "shop").host();
  const browser = await launchChromium(t);
  const press = (page, name) => page.getByRole("button", { name }).click();
  const logIn = async (user) => {
    const page = await browser.newPage();
    await page.goto(`http://${host}/`);
    await page.getByLabel("User").fill(user);
    await press(page, "Log in");
    await page.getByText("(live)").waitFor();
    return page;
  };
  const [laptop, phone, bob, admin] = [await logIn("alice"), await logIn("alice"), await logIn("bob"), await logIn("admin")];

  await laptop.getByLabel("Item").fill("<b>tea</b>");
  await press(laptop, "Order");
  for (const page of [laptop, phone]) {
    assert.equal(await page.getByRole("listitem").textContent(), "<b>tea</b>");
  }
  assert.equal(await bob.getByRole("listitem").count(), 0);

  await press(laptop, "Log out everywhere");
  await phone.getByText("(live)").waitFor({ state: "hidden" });
  await press(phone, "Order");
  await phone.getByText("(revoked_token)").waitFor();

  await admin.getByLabel("Address").fill((await bob.getByRole("status").textContent()).match(/0x\w+/)[0]);
  await press(admin, "Ban");
  await bob.getByText("(live)").waitFor({ state: "hidden" });
  await press(bob, "Order");
  await bob.getByText("(forbidden)").waitFor();
});

test("with real settings", async (t) => {
  const key = await newKey();
  const host = await run(t, "shop", { env: key.env }).host();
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
    const call = client.watchOrders({ address: ADDRESS }, bearer(token));
    const items = [];
    call.on("data", (order) => items.push(order.item));
    await once(call, "metadata");
    for (const item of ["tea", "cake"]) await post(`/wallets/${ADDRESS}/orders`, token, { item });
    assert.equal(await ending(call), "16 expired_token");
    assert.deepEqual(items, ["tea", "cake"]);
  });

  await t.test("grpc-js meets the same rule as HTTP", async () => {
    const token = await key.mint();
    assert.equal(await ending(client.watchOrders({ address: STRANGER }, bearer(token))), "7 wallet_not_owned");
    await post("/logout-everywhere", token);
    assert.equal(await ending(client.watchOrders({ address: ADDRESS }, bearer(token))), "16 revoked_token");
  });
});
