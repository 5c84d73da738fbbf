// `tower-web3auth check` in a terminal, which `script` provides.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { test } from "node:test";
import { PLAIN_ENV, startIssuer } from "./support.js";

// The terminal stays open, so a command that waits for the end of its input never exits.
async function inTerminal(t, command, env, typed = "") {
  const child = spawn("script", ["-qec", command, "/dev/null"], { env: { ...PLAIN_ENV, ...env } });
  t.after(() => child.kill("SIGKILL"));
  let printed = "";
  child.stdout.on("data", (text) => (printed += text));
  child.stdin.write(typed);
  assert.deepEqual(await once(child, "close"), [0, null], printed);
  return printed;
}

test("check asks for a token only if it is told to read one", { timeout: 30_000 }, async (t) => {
  const { env, mint } = await startIssuer(t);
  assert.doesNotMatch(await inTerminal(t, "tower-web3auth check", env), /Paste|Token:/);
  const pasted = await inTerminal(t, "tower-web3auth check -", env, `${(await mint()).idToken}\n`);
  assert.match(pasted, /Paste a token.*Token: accepted/s);
});
