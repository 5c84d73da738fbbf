// The examples that keep accounts refuse a mistyped address, and find a user's rows however the address is spelled.

import assert from "node:assert/strict";
import { test } from "node:test";
import { WITH_ACCOUNTS, deploy } from "./apps.js";
import { ADDRESS, APP_KEY, MISTYPED, STRANGER, failureOf, inEveryCase } from "./support.js";

const APP_KEY_WALLET = { type: "web3auth_app_key", curve: "secp256k1", public_key: APP_KEY };
const external = (address) => ({ type: "ethereum", address });
const query = (text) => ["POST", "/graphql", JSON.stringify({ query: text })];

for (const name of WITH_ACCOUNTS) {
  test(name, async (t) => {
    const { key, db, start, promote } = await deploy(t, name);
    const app = await start();
    const admin = await app.join();
    db.sql(promote(admin));
    const holding = async (...wallets) => ({ token: await key.mint({ iss: "web3auth.io", wallets }) });
    const banned = name === "shop" ? "bans" : "accounts WHERE is_banned";

    await t.test("tells an admin that an address is mistyped, and bans nobody", async () => {
      const request = name === "graphql" ? query(`mutation { ban(address: "${MISTYPED}") }`) : ["PUT", `/admin/bans/${MISTYPED}`];
      const text = await (await app.send(admin.token, ...request)).text();
      for (const part of [/malformed_wallet/, /checksum, so it may be mistyped/]) assert.match(text, part);
      assert.equal(db.sql(`SELECT count(*) FROM ${banned}`), "0");
    });

    const variable = { guide: "ADMIN", shop: "SHOP_ADMIN" }[name];
    if (variable) {
      await t.test("does not start with a mistyped admin", () => {
        assert.match(failureOf(name, { ...key.env, ...db.env, [variable]: MISTYPED }), new RegExp(`${variable}: .*checksum`));
      });
    }

    await t.test("lets a user name their own address in any case", async () => {
      const { token } = await holding(APP_KEY_WALLET);
      for (const address of inEveryCase(ADDRESS)) {
        const transfer = query(`mutation { transfer(from: "${address}", to: "${STRANGER}", amount: 1) { from } }`);
        const reply = await app.send(token, ...(name === "graphql" ? transfer : ["GET", `/wallets/${address}/orders`]));
        assert.equal(await reply.text(), { graphql: `{"data":{"transfer":{"from":"${ADDRESS}"}}}`, guide: `the orders of ${ADDRESS}`, shop: "[]" }[name]);
      }
    });

    await t.test("stores one ban for an address in lower or upper case, which holds whatever the token's case", async () => {
      for (const address of inEveryCase(STRANGER).slice(0, 3)) assert.equal(await app.ban(admin, address), "ok");
      assert.equal(db.sql(`SELECT address FROM ${banned}`), STRANGER);
      for (const address of inEveryCase(STRANGER)) {
        assert.equal(await app.me(await holding(external(address))), "forbidden");
        assert.equal(await app.me(await holding(APP_KEY_WALLET, external(address))), "forbidden");
      }
    });
  });
}
