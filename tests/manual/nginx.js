// What a test needs to run an nginx of its own, on loopback.

import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { createServer } from "node:net";
import { userInfo } from "node:os";
import { join } from "node:path";

// nginx cannot choose a port. These are below the ones that the system hands out.
export async function freePort() {
  for (let port = 20000 + (process.pid % 10000); ; port++) {
    const probe = createServer().listen(port, "127.0.0.1");
    const isFree = await once(probe, "listening").catch(() => false);
    if (isFree) return new Promise((resolve) => probe.close(() => resolve(port)));
  }
}

// Writes a configuration whose `http` block holds this text. nginx then keeps all of its files in `folder`.
export function nginxArguments(folder, http) {
  const paths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((use) => `${use}_temp_path ${use};`);
  const main = `daemon off; user ${userInfo().username}; pid nginx.pid; error_log stderr notice; events {}`;
  writeFileSync(join(folder, "nginx.conf"), [main, "http {", "access_log off;", ...paths, http, "}"].join("\n"));
  return ["-p", folder, "-c", "nginx.conf", "-e", "stderr"];
}
