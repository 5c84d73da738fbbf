// A PostgreSQL server of the test's own, on loopback, with its data in a temporary folder.

import { execFileSync, spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { chownSync, mkdtempSync, rmSync } from "node:fs";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";

// PostgreSQL refuses to run as root.
const NOBODY = process.getuid() === 0 ? { uid: 65534, gid: 65534 } : undefined;

export async function startPostgres(t) {
  const data = mkdtempSync(join(tmpdir(), "interop-postgres-"));
  if (NOBODY) chownSync(data, NOBODY.uid, NOBODY.gid);
  const options = { ...NOBODY, cwd: data };
  const port = await freePort();
  const url = `postgres://postgres@127.0.0.1:${port}/postgres`;
  let server, exited;

  const start = async () => {
    const settings = ["-h", "127.0.0.1", "-p", port, "-k", "", "-F"];
    server = spawn("postgres", ["-D", data, ...settings], { ...options, stdio: ["ignore", "ignore", "pipe"] });
    let log = "";
    server.stderr.on("data", (text) => (log += text));
    exited = once(server, "close");
    while (spawnSync("pg_isready", ["-d", url]).status !== 0) {
      if (await Promise.race([exited, sleep(100)])) throw new Error(`PostgreSQL did not start:\n${log}`);
    }
  };
  const stop = async () => {
    server?.kill("SIGINT");
    await exited;
  };
  const sql = (input) => execFileSync("psql", ["-XqAt", "-v", "ON_ERROR_STOP=1", url], { input }).toString().trim();

  t.after(() => stop().finally(() => rmSync(data, { recursive: true })));
  execFileSync("initdb", ["-D", data, "-U", "postgres", "--auth=trust", "--no-sync", "--no-locale"], options);
  await start();
  return { url, start, stop, sql };
}

async function freePort() {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address();
  await once(server.close(), "close");
  return String(port);
}
