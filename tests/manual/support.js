// Takes blocks out of the manual, and runs the programs that they need.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { setTimeout } from "node:timers/promises";

// Nothing else is inherited, so no proxy or setting of this machine's applies.
export const PLAIN_ENV = { PATH: process.env.PATH };

export function blocks(page, language) {
  const text = readFileSync(new URL(`../../${page}`, import.meta.url), "utf8");
  return [...text.matchAll(new RegExp(`^\`\`\`${language}\n(.*?)^\`\`\`$`, "gms"))].map((match) => match[1]);
}

// Replaces what a reader would have to change too. Each part must be there.
export function adapt(text, changes) {
  for (const [from, to] of Object.entries(changes)) {
    assert.ok(text.includes(from), `the manual no longer has ${from}`);
    text = text.replaceAll(from, () => to);
  }
  return text;
}

export function scratch(t, parent = tmpdir()) {
  const folder = mkdtempSync(join(parent, "manual-"));
  t.after(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

// Runs a program and its children until `stop` is called, or the test ends.
export function start(t, program, args, { env, cwd } = {}) {
  const child = spawn(program, args, { env: { ...PLAIN_ENV, ...env }, cwd, detached: true });
  const closed = once(child, "close");
  let errors = "";
  child.stderr.on("data", (text) => (errors += text));
  const isRunning = () => child.exitCode === null && child.signalCode === null;
  const stop = async () => {
    if (isRunning()) process.kill(-child.pid);
    await closed;
  };
  t.after(stop);
  const lines = createInterface(child.stdout)[Symbol.asyncIterator]();
  const line = async () => (await lines.next()).value ?? assert.fail(`${program} ended: ${errors}`);
  const until = async (isReady) => {
    while (!isReady(errors)) {
      assert.ok(isRunning(), `${program} ended: ${errors}`);
      await setTimeout(20);
    }
  };
  return { line, until, stop, pid: child.pid, errors: () => errors };
}

export async function startIssuer(t) {
  const issuer = start(t, "tower-web3auth", ["issuer", "--port", "0"]);
  const env = {};
  for (let count = 0; count < 4; count++) {
    const [name, value] = (await issuer.line()).split("=");
    env[name] = value;
  }
  const { origin } = new URL(env.WEB3AUTH_UNIFIED_JWKS_URL);
  const mint = async (query = {}) => (await fetch(`${origin}/token?${new URLSearchParams(query)}`)).json();
  return { env, mint };
}

// Returns its origin.
export const startServer = (t, env) => start(t, "manual-server", [], { env }).line();
