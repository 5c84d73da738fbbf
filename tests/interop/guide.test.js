// PostgreSQL runs the SQL in the guide.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { startPostgres } from "./postgres.js";

test("the guide's SQL finds accounts, roles, bans and logouts", async (t) => {
  const guide = readFileSync(new URL("../../docs/guide.md", import.meta.url), "utf8");
  const [table, find, logOut] = guide.match(/```sql\n(.*?)```/s)[1].split(";");
  const { sql } = await startPostgres(t);
  const call = (statement, values) => sql(`PREPARE it AS ${statement}; EXECUTE it(${values})`);
  sql(table);

  assert.equal(call(find, "'a', '{a,b}'"), "f|f|0");
  assert.equal(sql("UPDATE accounts SET is_admin = TRUE RETURNING address"), "a");
  call(logOut, "'{a,b,b}', 20");
  call(logOut, "'{b}', 10");
  assert.equal(call(find, "'a', '{a}'"), "t|f|20");
  assert.equal(call(find, "'b', '{b}'"), "f|f|20");
  sql("UPDATE accounts SET is_banned = TRUE WHERE address = 'a'");
  assert.equal(call(find, "'c', '{c,a}'"), "f|t|20");
  assert.equal(call(find, "'c', '{c}'"), "f|f|0");
});
