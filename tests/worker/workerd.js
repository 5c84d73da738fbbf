// Runs a Worker on workerd, with only loopback to talk to.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { copyFileSync, mkdirSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { tmpdir } from "node:os";
import { basename, join } from "node:path";
import { createInterface } from "node:readline";

const WORKERD = createRequire(import.meta.url)("workerd").default;

/**
 * @typedef {object} Options
 * @property {string[]} modules The files of the Worker, with its entry point first.
 * @property {Record<string, unknown>} [variables] One that is not text arrives as JSON.
 * @property {Record<string, string>} [services] The address behind each service binding.
 * @property {Record<string, string>} [namespaces] The address behind each KV binding.
 * @property {Record<string, string>} [objects] The class behind each Durable Object binding.
 * @property {string} [date] The compatibility date.
 * @property {string[]} [flags] The compatibility flags.
 * @property {{ bindings?: string[], services?: string[] }} [more] In workerd's own syntax.
 */

/** @param {Options} options */
function configuration(options) {
  const { modules, variables = {}, services = {}, namespaces = {}, objects = {}, more = {} } = options;
  const { date = "2026-12-01", flags = [] } = options;
  const text = JSON.stringify;
  const module = (/** @type {string} */ name) =>
    `(name = ${text(name)}, ${name.endsWith(".wasm") ? "wasm" : "esModule"} = embed ${text(name)})`;
  const bindings = [
    ...Object.entries(variables).map(
      ([name, value]) =>
        `(name = ${text(name)}, ${typeof value === "string" ? `text = ${text(value)}` : `json = ${text(text(value))}`})`,
    ),
    ...Object.keys(services).map((name) => `(name = ${text(name)}, service = ${text(name)})`),
    ...Object.keys(namespaces).map((name) => `(name = ${text(name)}, kvNamespace = ${text(name)})`),
    ...Object.entries(objects).map(([name, kind]) => `(name = ${text(name)}, durableObjectNamespace = ${text(kind)})`),
    ...(more.bindings ?? []),
  ];
  const classes = Object.values(objects).map((kind) => `(className = ${text(kind)}, uniqueKey = ${text(kind)}, enableSql = true)`);
  const externals = Object.entries({ ...services, ...namespaces }).map(
    ([name, address]) => `(name = ${text(name)}, external = (address = ${text(address)}, http = ())),`,
  );
  return `using Workerd = import "/workerd/workerd.capnp";
    const config :Workerd.Config = (
      services = [
        ${externals.join("\n")}
        ${(more.services ?? []).map((service) => `${service},`).join("\n")}
        (name = "disk", disk = (path = "objects", writable = true)),
        (name = "internet", network = (allow = ["local"])),
        (name = "main", worker = (
          modules = [${modules.map((path) => module(basename(path)))}],
          bindings = [${bindings}],
          compatibilityDate = ${text(date)},
          compatibilityFlags = ${text(flags)},
          durableObjectNamespaces = [${classes}],
          durableObjectStorage = (localDisk = "disk"),
        )),
      ],
      sockets = [(name = "http", address = "127.0.0.1:0", http = (), service = "main")],
    );`;
}

/**
 * Resolves once the Worker listens. `log()` is all that it and the runtime have printed, and
 * `storage` is the folder of its objects' databases.
 * @param {Options} options
 */
export async function startWorkerd(options) {
  const folder = mkdtempSync(join(tmpdir(), "workerd-"));
  for (const path of options.modules) copyFileSync(path, join(folder, basename(path)));
  mkdirSync(join(folder, "objects"));
  writeFileSync(join(folder, "config.capnp"), configuration(options));
  const child = spawn(WORKERD, ["serve", "config.capnp", "--verbose", "--control-fd=3"], {
    cwd: folder,
    env: {},
    stdio: ["ignore", "pipe", "pipe", "pipe"],
  });
  const stop = () => {
    child.kill("SIGKILL");
    rmSync(folder, { recursive: true, force: true, maxRetries: 3 });
  };
  process.once("exit", stop);
  let log = "";
  for (const output of [child.stdout, child.stderr]) output?.on("data", (text) => (log += text));
  const control = createInterface(/** @type {import("node:stream").Readable} */ (child.stdio[3]));
  const [message] = await Promise.race([once(control, "line"), once(child, "close")]);
  assert.equal(typeof message, "string", `workerd did not start: ${log}`);
  return {
    url: `http://127.0.0.1:${JSON.parse(message).port}`,
    pid: child.pid,
    storage: join(folder, "objects"),
    log: () => log,
    stop: () => (process.off("exit", stop), stop()),
  };
}

/**
 * What `worker-build` leaves in a folder.
 * @param {string} folder
 */
export const built = (folder) => ["index.js", "index_bg.wasm"].map((name) => join(folder, name));
