// The steps in docs/testing.md, on the issuer's default port.

import assert from "node:assert/strict";
import { test } from "node:test";
import { adapt, blocks, scratch, start } from "./support.js";

test("the steps for a front end lead to an accepted request", async (t) => {
  const [firstTerminal, secondTerminal] = blocks("docs/testing.md", "sh");
  const cwd = scratch(t);
  // .ci/outside/run tries the installation.
  const issuer = start(t, "bash", ["-ec", adapt(firstTerminal, { "cargo install": "#" })], { cwd });
  await issuer.until((advice) => advice.includes("http://127.0.0.1:7733/token"));

  const shell = start(t, "bash", ["-ec", adapt(secondTerminal, { "cargo run": "manual-server" })], { cwd });
  const printed = [];
  while (!printed.at(-1)?.startsWith("http://")) printed.push(await shell.line());
  assert.ok(printed.includes("Token: accepted"));
  assert.ok(printed.some((line) => /^Warning: .*local issuer/.test(line)));

  const code = adapt(blocks("docs/testing.md", "js")[0], { "http://127.0.0.1:3000": printed.at(-1) });
  const { response } = await import(`data:text/javascript,${encodeURIComponent(`${code}export { response };`)}`);
  const address = (await response.text()).match(/^the orders of (0x\w{40})$/)[1];
  assert.ok(printed.includes(`  Binds: ${address} (AppKey)`));
});
