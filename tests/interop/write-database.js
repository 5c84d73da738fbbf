// Runs a release's example once, and writes the database that it leaves to tests/data/databases.
// That folder keeps one file for each format, so run this only for a release that changed the tables.
//
//   EXAMPLES_DIR=<the folder with that release's program> node write-database.js shop|graphql|guide|worker-guide <its commit>
//
// The Worker is the one that is built in examples/worker-guide.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { test } from "node:test";
import { LINKED, graphqlCaller, guideCaller, shopCaller } from "./earlier-users.js";
import { startPostgres } from "./postgres.js";
import { newKey, run } from "./support.js";
import { WORKER, appoint, launchWorker, startD1 } from "./worker.js";

async function shop(t, key) {
  const folder = mkdtempSync(join(tmpdir(), "interop-shop-"));
  t.after(() => rmSync(folder, { recursive: true }));
  const SHOP_DB = join(folder, "shop.db");
  const start = async (env) => shopCaller(key, await run(t, "shop", { env: { ...key.env, SHOP_DB, ...env } }).host());
  const call = await start({ SHOP_ADMIN: (await (await start())("admin", "GET", "/me")).account });
  const account = async (user) => (await call(user, "GET", "/me")).account;
  for (const item of ["tea", "cake"]) await call("buyer", "POST", `/wallets/${await account("buyer")}/orders`, { body: { item } });
  assert.equal(await call("admin", "PUT", `/admin/bans/${await account("banned")}`), null);
  assert.equal(await call("leaver", "POST", "/logout-everywhere"), null);
  return execFileSync("sqlite3", [SHOP_DB, ".dump"], { encoding: "utf8" });
}

async function graphql(t, key) {
  const postgres = await startPostgres(t);
  const call = graphqlCaller(key, await run(t, "graphql", { env: { ...key.env, DATABASE_URL: postgres.url } }).host());
  const account = async (user) => (await call(user, "{ me { account } }")).me.account;
  postgres.sql(`UPDATE accounts SET is_admin = TRUE WHERE address = '${await account("admin")}'`);
  const from = await account("buyer");
  for (const amount of [7, 8]) await call("buyer", `mutation { transfer(from: "${from}", to: "${LINKED}", amount: ${amount}) { id } }`);
  assert.deepEqual(await call("admin", `mutation { ban(address: "${await account("banned")}") }`), { ban: true });
  assert.deepEqual(await call("leaver", "mutation { logOutEverywhere }"), { logOutEverywhere: true });
  return dumpOf(postgres);
}

async function guide(t, key) {
  const postgres = await startPostgres(t);
  const start = async (env) => guideCaller(key, await run(t, "guide", { env: { ...key.env, DATABASE_URL: postgres.url, ...env } }).host());
  await addTheGuidesUsers(await start(), (ADMIN) => start({ ADMIN }));
  return dumpOf(postgres);
}

async function worker(t, key) {
  const d1 = await startD1(t);
  const call = guideCaller(key, (await launchWorker(t, { env: { ...key.env, ...d1.env } })).host);
  await addTheGuidesUsers(call, (account) => (d1.sql(appoint(account)), call));
  const table = d1.sql("SELECT sql || ';' FROM sqlite_master WHERE name = 'accounts'");
  const row = "'INSERT INTO accounts VALUES (%Q, %d, %d, %d);', address, is_admin, is_banned, logged_out_at";
  return `${table}\n${d1.sql(`SELECT printf(${row}) FROM accounts`)}\n`;
}

async function addTheGuidesUsers(first, withAdmin) {
  const account = async (user) => (await first(user, "GET", "/me")).split(" ")[1];
  const call = await withAdmin(await account("admin"));
  assert.match(await account("buyer"), /^0x/);
  assert.equal(await call("admin", "PUT", `/admin/bans/${await account("banned")}`), "");
  assert.equal(await call("leaver", "POST", "/logout-everywhere"), "");
}

function dumpOf(postgres) {
  const dump = execFileSync("pg_dump", ["--inserts", "--no-owner", postgres.url], { encoding: "utf8" });
  // Comments, blank lines, session settings and psql's own commands depend on pg_dump's version.
  return dump.replace(/^(--.*|SET .*|\\.*|)\n/gm, "");
}

const [example, commit] = process.argv.slice(2);
const write = { shop, graphql, guide, [WORKER]: worker }[example];
assert.ok(write && commit, "usage: write-database.js shop|graphql|guide|worker-guide <commit>");
test(`the ${example} example of ${commit} writes a database`, async (t) => {
  const heading = `-- Written by the ${example} example of ${commit}, through tests/interop/write-database.js.\n`;
  writeFileSync(new URL(`../data/databases/${example}-${commit}.sql`, import.meta.url), heading + (await write(t, await newKey())));
});
