// The examples that take request bodies store nothing from one that a ban interrupts.

import assert from "node:assert/strict";
import { once } from "node:events";
import { request } from "node:http";
import { test } from "node:test";
import { deploy } from "./apps.js";
import { STRANGER } from "./support.js";

const WRITES = {
  shop: (from) => ["orders", `/wallets/${from}/orders`, { item: "tea" }],
  graphql: (from) => ["transfers", "/graphql", { query: `mutation { transfer(from: "${from}", to: "${STRANGER}", amount: 1) { id } }` }],
};

for (const [name, write] of Object.entries(WRITES)) {
  test(`${name} refuses a write whose user is banned while it is being sent`, { timeout: 60_000 }, async (t) => {
    const { db, start, promote } = await deploy(t, name);
    const app = await start({ RECHECK_SECONDS: "1", SHOP_RECHECK_SECONDS: "1" });
    const [admin, user] = [await app.join(), await app.join()];
    db.sql(promote(admin));
    const [table, path, body] = write(user.account);
    assert.equal((await app.send(user.token, "POST", path, JSON.stringify(body))).status, 200);

    const headers = { authorization: `Bearer ${user.token}`, "content-type": "application/json", expect: "100-continue" };
    const upload = request(`http://${app.host}${path}`, { method: "POST", headers }).on("error", () => {});
    t.after(() => upload.destroy());
    const answered = once(upload, "response");
    // The server asks for the body once the rule has let the request in.
    await once(upload, "continue");
    upload.write(JSON.stringify(body));
    assert.equal(await app.ban(admin, user.account), "ok");
    assert.equal((await answered)[0].statusCode, 400);
    assert.equal(db.sql(`SELECT count(*) FROM ${table}`), "1");
  });
}
