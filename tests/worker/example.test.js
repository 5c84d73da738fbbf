// The example, with the local issuer's variables and a stand-in for its KV namespace.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { readFileSync, readdirSync } from "node:fs";
import { test } from "node:test";
import { gzipSync } from "node:zlib";
import { EMAIL, EXAMPLE as modules, ORDERS, kvServer, mint, startExample, utf8 } from "./example-support.js";
import { ADDRESS, bearer, codeOf, path, until } from "./support.js";
import { startWorkerd } from "./workerd.js";

async function start(t, variables, kv) {
  const worker = await startWorkerd({ modules, variables, namespaces: { BANS: kv.host } });
  t.after(worker.stop);
  return worker;
}

test("the example serves a wallet's owner, and nobody who is banned or whose ban cannot be read", async (t) => {
  const issuer = spawn(process.env.COMMAND, ["issuer", "--port", "0"], { stdio: ["ignore", "pipe", "ignore"] });
  t.after(() => issuer.kill());
  let printed = "";
  issuer.stdout.on("data", (text) => (printed += text));
  await until("the issuer has started", () => /UNIFIED.*\n/.test(printed));
  const variables = Object.fromEntries(printed.trim().split("\n").map((line) => line.split("=")));
  const logIn = async (query) => (await fetch(new URL(`/token?${query}`, variables.WEB3AUTH_SOCIAL_JWKS_URL))).json();

  const kv = await kvServer(t);
  const worker = await start(t, variables, kv);
  const orders = (address, token) => fetch(`${worker.url}/wallets/${address}/orders`, { headers: token && bearer(token) });
  const bob = await logIn("user=bob");
  for (const kind of ["unified", "social", "external"]) {
    const { evmAddress, idToken } = await logIn(`user=${kind}&kind=${kind}`);
    assert.equal(await (await orders(evmAddress, idToken)).text(), `the orders of ${evmAddress}`);
    assert.equal(await codeOf(await orders(evmAddress)), "missing_token");
    assert.equal(await codeOf(await orders(evmAddress, bob.idToken)), "wallet_not_owned");
    kv.stored.set(evmAddress, "banned");
    assert.equal(await codeOf(await orders(evmAddress, idToken)), "forbidden");
    kv.answer = (response) => response.writeHead(500).end();
    assert.equal(await codeOf(await orders(evmAddress, idToken)), "authorization_unavailable");
    kv.answer = undefined;
  }
  assert.equal(await codeOf(await orders(bob.evmAddress, bob.idToken)), "ok");
  assert.equal(worker.log().match(/WARN.*set for the local issuer/g).length, 1);
});

test("until its client id is filled in, the example refuses everyone and logs why", async (t) => {
  const worker = await start(t, { WEB3AUTH_CLIENT_ID: "" }, await kvServer(t));
  assert.equal((await fetch(`${worker.url}/wallets/0/orders`)).status, 500);
  await until("it is logged", () => /client.id/i.test(worker.log()));
});

test("a request whose header or cookie has an accent is served", async (t) => {
  const worker = await startExample(t);
  for (const header of [{ "cf-ipcity": utf8("Genève") }, { cookie: utf8("name=Zoë") }]) {
    const { body } = await worker.send(ORDERS, { headers: { ...bearer(await mint()), ...header } });
    assert.equal(String(body), `the orders of ${ADDRESS}`);
  }
});

test("when the key server answers 403, the log has that as a warning, and nothing of the user", async (t) => {
  const worker = await startExample(t, { RUST_LOG: "debug" });
  worker.keys.answer = (response) => response.writeHead(403).end();
  assert.equal(await worker.code(), "keys_unavailable");
  await worker.logs(/^console.warn: .*key fetch failed.*403/m);
  await worker.logs(/^console.debug: .*refused/m);
  assert.doesNotMatch(worker.log(), new RegExp(["eyJ", EMAIL, ADDRESS].join("|"), "i"));
});

test("text from a token cannot start a line of the log", async (t) => {
  const worker = await startExample(t, { RUST_LOG: "debug" });
  assert.equal(await worker.code({ iss: "%c\nforged\u001b[2J" }), "untrusted_issuer");
  await worker.logs(/^console.debug: .*refused.*%c.*forged/m);
  assert.ok(!worker.log().includes("\u001b"));
});

test("the example is under 500 KiB when gzipped", () => {
  assert.ok(gzipSync(Buffer.concat(modules.map((file) => readFileSync(file)))).length < 500 * 1024);
});

for (const [example, maxLines] of [["worker", 70], ["worker-guide", 500]]) {
  test(`examples/${example} has at most ${maxLines} lines of Rust, and has Cloudflare keep its logs`, () => {
    const read = (name) => readFileSync(path(`../../examples/${example}/${name}`), "utf8");
    const rust = readdirSync(path(`../../examples/${example}/src`)).map((name) => read(`src/${name}`));
    assert.ok(rust.join("").split("\n").length <= maxLines);
    assert.match(read("wrangler.toml"), /^\[observability]\nenabled = true$/m);
  });
}

test("the page prints the example's own file whole", () => {
  const [page, program] = ["docs/workers.md", "examples/worker/src/lib.rs"].map((name) =>
    readFileSync(path(`../../${name}`), "utf8"),
  );
  const blocks = [...page.matchAll(/```rust.*\n([^]*?)```/g)].map(([, code]) => code);
  assert.deepEqual(blocks, [program]);
});
