// Starts the Rust servers and their clients, and mints tokens with jose.

import assert from "node:assert/strict";
import { spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { createServer } from "node:http";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import grpc from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";
import * as jose from "jose";
import { chromium } from "playwright-core";

export const CLIENT_ID = "interop-client-id";
export const SOCIAL = "https://api-auth.web3auth.io";
export const EXTERNAL = "https://authjs.web3auth.io";
export const UNIFIED = "web3auth.io";
export const APP_KEY = "03eafdb9bc535895320d8a51aa5ca2cfb85a383c4aa693fcc1b876376d34a82dc3";
export const ADDRESS = "0xc79a42644c05a842C845884f084a382167ed45e0";
export const STRANGER = "0x214267d52Ce3A88DFe5baBC56289a99927734cd2";
// `ADDRESS` with a typo in its last digit.
export const MISTYPED = "0xc79a42644c05a842C845884f084a382167ed45e1";

// With its checksum, in lower case, in upper case, and in a mixed case that is not the checksum.
export function inEveryCase(address) {
  const swapped = address.replace(/[a-f]/gi, (letter) => (letter < "a" ? letter.toLowerCase() : letter.toUpperCase()));
  return [address, address.toLowerCase(), `0x${address.slice(2).toUpperCase()}`, swapped];
}

export async function newKey() {
  const { publicKey, privateKey } = await jose.generateKeyPair("ES256");
  const jwk = await jose.exportJWK(publicKey);
  jwk.kid = await jose.calculateJwkThumbprint(jwk);
  const wallets = [{ public_key: APP_KEY, type: "web3auth_app_key", curve: "secp256k1" }];
  const mint = (claims = {}, expires = "1h") =>
    new jose.SignJWT({ iss: SOCIAL, aud: CLIENT_ID, wallets, ...claims })
      .setProtectedHeader({ alg: "ES256", typ: "JWT", kid: jwk.kid })
      .setIssuedAt(claims.iat)
      .setExpirationTime(expires)
      .sign(privateKey);
  const env = {
    WEB3AUTH_CLIENT_ID: CLIENT_ID,
    WEB3AUTH_VERIFICATION_KEY: await jose.exportSPKI(publicKey),
  };
  return { jwk, mint, env };
}

function environment(env) {
  const inherited = Object.entries(process.env).filter(([key]) => !key.startsWith("WEB3AUTH_"));
  return { ...Object.fromEntries(inherited), PORT: "0", SHOP_LOG: "warn", ...env };
}

// What an example prints when it refuses to start.
export function failureOf(name, env = {}) {
  const options = { env: environment(env), encoding: "utf8", timeout: 30_000 };
  const { status, stdout, stderr } = spawnSync(join(process.env.EXAMPLES_DIR, name), options);
  assert.equal(status, 1, stdout);
  return stderr;
}

// Runs an example until the test ends. `line(pattern)` waits for the next line that matches, and
// `stop(signal)` for the exit code and signal. With `stderr: "pipe"`, the caller reads that stream.
// `shell` holds commands to run first, such as `ulimit`.
export function run(t, name, { args = [], env = {}, stderr = "inherit", shell } = {}) {
  const prefix = shell ? ["bash", "-c", `${shell}; exec "$@"`, "bash"] : [];
  const [program, ...rest] = [...prefix, join(process.env.EXAMPLES_DIR, name), ...args];
  const child = spawn(program, rest, {
    env: environment(env),
    stdio: ["pipe", "pipe", stderr],
  });
  const exited = once(child, "exit");
  t.after(() => child.kill());
  const lines = createInterface(child.stdout)[Symbol.asyncIterator]();
  const line = async (pattern) => {
    for (let next = await lines.next(); !next.done; next = await lines.next()) {
      const match = next.value.match(pattern);
      if (match) return match.at(-1);
    }
    throw new Error(`${name} ended without printing ${pattern}`);
  };
  const stop = (signal) => {
    child.kill(signal);
    return exited;
  };
  return { line, stop, pid: child.pid, stdin: child.stdin, stderr: child.stderr, exited, host: () => line(/^Listening on http:\/\/(.*)/) };
}

// Resolves once the example listens. `log()` is all that it has printed since, and its whole stderr.
export async function launch(t, name, options) {
  const example = run(t, name, { ...options, stderr: "pipe" });
  let log = "";
  example.stderr.on("data", (text) => (log += text));
  const host = await example.host().catch(async () => assert.fail(`${name} exited with ${await example.exited}${log}`));
  const follow = async () => {
    for (;;) await example.line(/.*/).then((line) => (log += `${line}\n`));
  };
  follow().catch(() => {});
  return { host, log: () => log, stop: example.stop };
}

export async function until(what, check, seconds = 20) {
  const deadline = performance.now() + seconds * 1000;
  while (!(await check())) {
    assert.ok(performance.now() < deadline, `waited ${seconds} s until ${what}`);
    await sleep(100);
  }
}

export const times = (count, work) => Promise.all(Array.from({ length: count }, (_, index) => work(index)));

export async function serve(t, handler) {
  const server = createServer(handler).listen(0, "127.0.0.1");
  await once(server, "listening");
  t.after(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${server.address().port}`;
}

export async function launchChromium(t) {
  const hosts = "MAP localhost 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1";
  const browser = await chromium.launch({
    executablePath: process.env.CHROMIUM,
    args: ["--disable-quic", "--no-proxy-server", `--host-resolver-rules=${hosts}`],
  });
  t.after(() => browser.close());
  return browser;
}

// Opens a WebSocket as the page's `socket`, and sends "ping". Calls `afterReply` if that is answered, and resolves
// to what the page has seen once the socket has closed.
export async function converse(page, url, afterReply = () => {}) {
  const isAnswered = await page.evaluate((url) => {
    const [socket, heard] = [new WebSocket(url), []];
    globalThis.socket = socket;
    globalThis.ending = new Promise((resolve) => (socket.onclose = ({ code, reason, wasClean }) => resolve({ heard, code, reason, wasClean })));
    socket.onopen = () => socket.send("ping");
    const answered = new Promise((resolve) => (socket.onmessage = ({ data }) => resolve(heard.push(data))));
    return Promise.race([answered, globalThis.ending.then(() => false)]);
  }, url);
  if (isAnswered) await afterReply();
  return page.evaluate("ending");
}

// Posts an empty form from the page, which then shows the reply.
export async function submitForm(page, url) {
  await page.setContent(`<form method="post" action="${url}"><button>Send</button></form>`);
  const [reply] = await Promise.all([page.waitForResponse(url), page.waitForURL(url), page.getByRole("button").click()]);
  return reply;
}

// A client for the service that `pick` takes from a file under `examples`.
export function grpcClient(t, file, pick, host) {
  const path = fileURLToPath(new URL(`../../examples/${file}`, import.meta.url));
  const Service = pick(grpc.loadPackageDefinition(loadSync(path)));
  const client = new Service(host, grpc.credentials.createInsecure(), { "grpc.enable_http_proxy": 0 });
  t.after(() => client.close());
  return client;
}

export function bearer(token) {
  const metadata = new grpc.Metadata();
  if (token) metadata.set("authorization", `Bearer ${token}`);
  return metadata;
}
