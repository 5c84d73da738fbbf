// Today's examples open their databases as a release wrote them. There is one fixture for each format.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { test } from "node:test";
import { LINKED, WALLETS, graphqlCaller, guideCaller, shopCaller } from "./earlier-users.js";
import { startPostgres } from "./postgres.js";
import { ADDRESS, inEveryCase, newKey, run } from "./support.js";
import { MIGRATIONS, launchWorker, startD1 } from "./worker.js";

const dump = (name) => readFileSync(new URL(`../data/databases/${name}.sql`, import.meta.url), "utf8");
// The claims of a token from before the stored logouts.
const EARLIER = { iat: 1_700_000_000 };
// Rows that someone added by hand. An address that no longer parses must not keep the others from being read.
const oddRows = (into) => inEveryCase(ADDRESS).map((address) => `INSERT INTO ${into} VALUES ('${address}');`).join("\n");
// The claims of a user who has linked a wallet since, which the token lists first.
const hasLinked = (user) => ({ wallets: [{ type: "ethereum", address: `0x${"ab".repeat(20)}` }, ...WALLETS[user]] });

test("the shop keeps the users, admin, ban, logout and orders that c6473c0 stored", async (t) => {
  const folder = mkdtempSync(join(tmpdir(), "interop-shop-"));
  t.after(() => rmSync(folder, { recursive: true }));
  const [key, SHOP_DB] = [await newKey(), join(folder, "shop.db")];
  execFileSync("sqlite3", ["-bail", SHOP_DB], { input: dump("shop-c6473c0") + oddRows("users (account)") + oddRows("bans") });
  const call = shopCaller(key, await run(t, "shop", { env: { ...key.env, SHOP_DB } }).host());
  const me = (user, claims) => call(user, "GET", "/me", { claims });

  const buyer = await me("buyer", EARLIER);
  assert.deepEqual([(await me("admin")).is_admin, buyer.is_admin], [true, false]);
  assert.equal(await me("banned"), "forbidden");
  assert.equal(await me("leaver", EARLIER), "revoked_token");
  assert.equal((await me("leaver")).is_admin, false);

  const orders = `/wallets/${buyer.account}/orders`;
  await call("buyer", "POST", orders, { body: { item: "jam" } });
  const items = ["tea", "cake", "jam"].map((item, index) => ({ id: index + 1, item }));
  assert.deepEqual(await call("buyer", "GET", orders), items);
  assert.deepEqual(await me("buyer", hasLinked("buyer")), buyer);
  assert.equal(await me("banned", hasLinked("banned")), "forbidden");
  for (const address of inEveryCase(buyer.account)) {
    assert.deepEqual(await call("buyer", "GET", `/wallets/${address}/orders`, { claims: hasLinked("buyer") }), items);
  }
  await call("buyer", "POST", "/logout-everywhere");
  assert.equal(await me("buyer", EARLIER), "revoked_token");
  await call("admin", "PUT", `/admin/bans/${LINKED}`);
  assert.equal(await me("leaver"), "forbidden");
});

test("the graphql example keeps the users, admin, ban, logout and transfers that c6473c0 stored", async (t) => {
  const [key, postgres] = [await newKey(), await startPostgres(t)];
  postgres.sql(dump("graphql-c6473c0") + oddRows("public.accounts (address)"));
  const call = graphqlCaller(key, await run(t, "graphql", { env: { ...key.env, DATABASE_URL: postgres.url } }).host());
  const me = (user, claims) => call(user, "{ me { account } }", claims);

  assert.equal(await me("banned"), "forbidden");
  assert.equal(await me("leaver", EARLIER), "revoked_token");
  assert.match((await me("leaver")).me.account, /^0x/);

  const { account } = (await me("buyer", EARLIER)).me;
  assert.deepEqual((await me("buyer", hasLinked("buyer"))).me, { account });
  assert.equal(await me("banned", hasLinked("banned")), "forbidden");
  await call("buyer", `mutation { transfer(from: "${account}", to: "${LINKED}", amount: 9) { id } }`);
  const rows = [7, 8, 9].map((amount, index) => [index + 1, account, LINKED, amount].join("|"));
  assert.equal(postgres.sql("SELECT * FROM transfers ORDER BY id"), rows.join("\n"));
  await call("buyer", "mutation { logOutEverywhere }");
  assert.equal(await me("buyer", EARLIER), "revoked_token");

  const ban = `mutation { ban(address: "${LINKED}") }`;
  assert.equal(await call("leaver", ban), "forbidden");
  assert.deepEqual(await call("admin", ban), { ban: true });
  assert.equal(await me("leaver"), "forbidden");
});

test("the guide's app keeps the users, admin, ban and logout that 9edd478 stored", async (t) => {
  const [key, postgres] = [await newKey(), await startPostgres(t)];
  postgres.sql(dump("guide-9edd478") + oddRows("public.accounts (address)"));
  const host = () => run(t, "guide", { env: { ...key.env, DATABASE_URL: postgres.url } }).host();
  await keepsTheGuidesUsers(key, postgres, host, "f|f|0");
});

// `applied` is how many migrations the example had then.
for (const [commit, applied] of [["30fbd88", 1]]) {
  test(`the guide's app on a Worker keeps the users, admin, ban and logout that ${commit} stored`, async (t) => {
    const [key, d1] = [await newKey(), await startD1(t, dump(`worker-guide-${commit}`) + MIGRATIONS.slice(applied).join("\n"))];
    const host = async () => (await launchWorker(t, { env: { ...key.env, ...d1.env } })).host;
    await keepsTheGuidesUsers(key, d1, host, "0|0|0");
  });
}

async function keepsTheGuidesUsers(key, db, start, newRow) {
  const rows = () => db.sql("SELECT * FROM accounts ORDER BY address");
  const before = rows();
  const call = guideCaller(key, await start());
  const me = (user, claims) => call(user, "GET", "/me", claims);

  assert.match(await me("admin"), /^admin 0x/);
  assert.match(await me("buyer", EARLIER), /^member 0x/);
  assert.equal(await me("banned"), "forbidden");
  assert.equal(await me("leaver", EARLIER), "revoked_token");
  assert.match(await me("leaver"), /^member 0x/);
  for (const user of ["admin", "buyer", "banned"]) assert.equal(await me(user, hasLinked(user)), await me(user));
  assert.equal(await me("leaver", { ...EARLIER, ...hasLinked("leaver") }), "revoked_token");
  assert.equal(rows(), before);

  assert.equal(await me("buyer", { wallets: [{ type: "ethereum", address: LINKED }] }), `member ${LINKED}`);
  assert.ok(rows().includes(`${LINKED}|${newRow}`), "a new member got no row");
  await call("buyer", "POST", "/logout-everywhere");
  assert.equal(await me("buyer", EARLIER), "revoked_token");
  assert.equal(await call("admin", "PUT", `/admin/bans/${LINKED}`), "");
  assert.equal(await me("leaver"), "forbidden");
}
