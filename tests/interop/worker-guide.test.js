// What examples/worker-guide must do on D1 beyond the drills that it shares with the servers.

import assert from "node:assert/strict";
import { get } from "node:http";
import { once } from "node:events";
import { describe, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { deploy } from "./apps.js";
import { ADDRESS, STRANGER, until } from "./support.js";
import { WORKER } from "./worker.js";

const drill = (behaviour, body) => test(behaviour, { timeout: 120_000 }, async (t) => body(await deploy(t, WORKER), t));
const FEED = `/wallets/${ADDRESS}/feed`;

describe("the guide's app on a Worker", { concurrency: true }, () => {
  drill("stops checking a feed whose client has left", async ({ key, db, start }) => {
    const app = await start();
    const [feed] = await once(get(app.url + FEED, { headers: { authorization: `Bearer ${await key.mint()}` } }), "response");
    const atStart = db.queries.length;
    await until("it is rechecked", () => feed.resume() && db.queries.length > atStart);
    feed.destroy();
    await sleep(22_000);
    assert.equal(db.queries.length, atStart + 1);
  });

  drill("checks a feed once a period, and ends it when D1 allows no more queries", async ({ key, db, start }) => {
    const app = await start();
    const feed = await app.send(await key.mint(), "GET", FEED);
    const asked = [];
    db.before = () => {
      asked.push(Date.now());
      throw new Error("Too many API requests by single Worker invocation");
    };
    assert.match(await feed.text(), new RegExp(`^(data: news for ${ADDRESS}\n\n)+$`));
    assert.equal(asked.length, 3);
    assert.ok(Math.abs(asked[2] - asked[0] - 20_000) < 3000, `two periods took ${asked[2] - asked[0]} ms`);
  });

  drill("reads once for a known user, by the table's index, and writes only for a new one", async ({ db, start, stranger }) => {
    db.sql("WITH RECURSIVE n(i) AS (SELECT 1 UNION SELECT i + 1 FROM n WHERE i < 1000) INSERT INTO accounts (address) SELECT i FROM n");
    const [app, user] = [await start(), await stranger()];
    for (const verbs of [["SELECT", "INSERT"], ["SELECT"]]) {
      assert.equal(await app.me(user), "ok");
      const queries = db.queries.splice(0);
      assert.deepEqual(queries.map(({ sql }) => sql.match(/\w+/)[0]), verbs);
      assert.ok(queries[0].rows_read < 10, `it read ${queries[0].rows_read} rows`);
    }
  });

  drill("finds a ban among more wallets than a query may have parameters", async ({ key, db, start }) => {
    const addresses = Array.from({ length: 120 }, (_, index) => `0x${`${index + 1}`.padStart(40, "0")}`);
    const own = JSON.parse(Buffer.from((await key.mint()).split(".")[1], "base64url")).wallets;
    const token = await key.mint({ wallets: [...own, ...[...addresses, STRANGER].map((address) => ({ type: "ethereum", address }))] });
    const app = await start();
    assert.equal(await app.me({ token }), "ok");
    db.sql(`INSERT INTO accounts (address, is_banned) VALUES ('${STRANGER}', TRUE)`);
    assert.equal(await app.me({ token }), "forbidden");
  });

  drill("answers 503 while D1 is silent or fails, logs why with no token or address, and serves again", async ({ db, start }) => {
    const app = await start({ RUST_LOG: "trace" });
    const user = await app.join();
    const faults = [[() => new Promise(() => {}), /a query failed.*no answer in 2s/], [() => assert.fail("overloaded"), /a query failed.*overloaded/]];
    for (const [fault, cause] of faults) {
      db.before = fault;
      const began = Date.now();
      assert.equal((await app.send(user.token, "GET", `/wallets/${user.account}/orders`)).status, 503);
      assert.ok(Date.now() - began < 5000);
      await until("the cause is logged", () => cause.test(app.log()));
    }
    db.before = () => {};
    assert.equal(await app.me(user), "ok");
    for (const secret of [user.account, ...user.token.split(".")]) assert.ok(!app.log().includes(secret.slice(-20)));
  });

  drill("repeats a write after D1's transient errors, and after no other", async ({ db, start }) => {
    const app = await start();
    for (const [errors, outcome, attempts] of [
      [["Network connection lost.", "D1 DB reset because its code was updated."], "ok", 3],
      [Array(5).fill("Internal error in D1 DB storage caused object to be reset."), "failed", 3],
      [["D1 DB is overloaded. Too many requests queued."], "failed", 1],
    ]) {
      const user = await app.join();
      let writes = 0;
      db.before = ({ sql }) => {
        if (/logged_out_at\) SELECT/.test(sql) && writes++ < errors.length) throw new Error(errors[writes - 1]);
      };
      assert.deepEqual([await app.logOut(user), writes], [outcome, attempts]);
      assert.equal(await app.me(user), outcome === "ok" ? "revoked_token" : "ok");
    }
  });
});
