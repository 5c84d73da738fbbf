// The README's front end: linted, checked against the SDK's types, and run against our server.

import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { fileURLToPath, pathToFileURL } from "node:url";
import { ESLint } from "eslint";
import { StandInSdk } from "./sdk.js";
import { adapt, blocks, scratch, startIssuer, startServer } from "./support.js";

const [FRONT_END] = blocks("README.md", "js");
const MODULES = fileURLToPath(new URL("node_modules", import.meta.url));

function typeErrors(t, code) {
  const cwd = scratch(t, MODULES);
  writeFileSync(join(cwd, "page.js"), code);
  writeFileSync(join(cwd, "sdk.d.ts"), 'declare const web3auth: import("@web3auth/modal").Web3Auth;');
  const flags = "--noEmit --strict --allowJs --checkJs --skipLibCheck --target es2022 --module preserve";
  const args = [...flags.split(" "), "--types", "", "page.js", "sdk.d.ts"];
  const { status, stdout } = spawnSync(join(MODULES, ".bin/tsc"), args, { cwd, encoding: "utf8" });
  assert.equal(status === 0, stdout === "", stdout);
  return stdout;
}

async function openPage(t, settings = {}) {
  const { env, mint } = await startIssuer(t);
  const server = await startServer(t, { ...env, ...settings });
  const sdk = (globalThis.web3auth = new StandInSdk());
  const file = join(scratch(t), "page.mjs");
  writeFileSync(file, FRONT_END);
  const page = await import(pathToFileURL(file));
  const logIn = async (query) => {
    const user = await mint(query);
    sdk.connect(user.idToken);
    return user;
  };
  const orders = (user) => page.api(`${server}/wallets/${user.evmAddress}/orders`);
  return { ...page, sdk, server, mint, logIn, orders };
}

test("it passes the linter", async () => {
  const [{ messages }] = await new ESLint().lintText(FRONT_END, { filePath: "page.js" });
  assert.deepEqual(messages, []);
});

test("it fits the types of SDK v11", (t) => {
  assert.equal(typeErrors(t, `${FRONT_END}login = web3auth.unlinkAccount("0x");`), "");
});

test("those types are really in force", (t) => {
  const changes = { "web3auth.getAuthTokenInfo": "web3auth.getIdentityToken", 'on("connected"': 'on("login"' };
  const errors = typeErrors(t, `${adapt(FRONT_END, changes)}(await web3auth.linkAccount()).jwt;`);
  for (const mistake of [/getIdentityToken/, /"login"/, /'jwt'/]) assert.match(errors, mistake);
});

test("any number of requests make one call to the vendor", async (t) => {
  const { sdk, logIn, orders } = await openPage(t);
  const alice = await logIn();
  const responses = [...(await Promise.all([orders(alice), orders(alice)])), await orders(alice)];
  for (const response of responses) assert.equal(await response.text(), `the orders of ${alice.evmAddress}`);
  assert.equal(sdk.tokenCalls, 1);
});

test("a request keeps its method, body and headers", async (t) => {
  const { api, server, logIn } = await openPage(t);
  await logIn();
  const headers = new Headers({ "content-type": "text/csv" });
  const response = await api(`${server}/echo`, { method: "POST", headers, body: "a,b" });
  assert.equal(await response.text(), 'Some("text/csv") a,b');
});

test("a failed token call is reported, and the next request tries again", async (t) => {
  const { sdk, logIn, orders } = await openPage(t);
  const alice = await logIn();
  sdk.isVendorUp = false;
  await assert.rejects(orders(alice), /the vendor is down/);
  sdk.isVendorUp = true;
  assert.equal((await orders(alice)).status, 200);
});

test("an expired token ends the login once, and the next login works", async (t) => {
  const { sdk, logIn, orders } = await openPage(t);
  const alice = await logIn({ expires_in: 0 });
  for (const response of await Promise.all([orders(alice), orders(alice), orders(alice)])) {
    assert.equal((await response.json()).error, "expired_token");
  }
  assert.equal(sdk.logouts, 1);
  assert.equal((await orders(await logIn())).status, 200);
});

test("a revoked token ends the login", async (t) => {
  const { api, sdk, server, logIn, orders } = await openPage(t);
  const alice = await logIn();
  await api(`${server}/logout`, { method: "POST" });
  assert.equal((await (await orders(alice)).json()).error, "revoked_token");
  assert.equal(sdk.logouts, 1);
});

test("a logout that throws does not hide the answer, and is tried again", async (t) => {
  const { sdk, logIn, orders } = await openPage(t);
  const alice = await logIn({ expires_in: 0 });
  const refused = orders(alice);
  // Another part of the page asks for the token after ours came, and fails.
  await sdk.getAuthTokenInfo();
  sdk.isVendorUp = false;
  sdk.getAuthTokenInfo().catch(() => {});
  assert.deepEqual([(await refused).status, sdk.logouts], [401, 0]);
  sdk.isVendorUp = true;
  await sdk.getAuthTokenInfo();
  assert.deepEqual([(await orders(alice)).status, sdk.logouts], [401, 1]);
});

test("a wrong client id does not send the user back to the login", async (t) => {
  const { sdk, logIn, orders } = await openPage(t, { WEB3AUTH_CLIENT_ID: "another" });
  assert.equal((await (await orders(await logIn())).json()).error, "wrong_audience");
  assert.equal(sdk.logouts, 0);
});

test("a late refusal of an old token does not end the new login", async (t) => {
  const { sdk, mint, logIn, orders } = await openPage(t);
  const [fresh, alice] = [await mint(), await logIn({ expires_in: 0 })];
  const late = orders(alice);
  await sdk.getAuthTokenInfo();
  sdk.connect(fresh.idToken);
  assert.deepEqual([(await late).status, sdk.logouts], [401, 0]);
});

test("a wallet binds as soon as it is linked", async (t) => {
  const { linkWallet, sdk, mint, logIn, orders } = await openPage(t);
  const [wallet] = [await mint({ user: "wallet" }), await logIn()];
  assert.equal((await orders(wallet)).status, 403);
  sdk.linkedToken = (await mint({ linked_wallet: wallet.evmAddress })).idToken;
  await linkWallet();
  assert.equal((await orders(wallet)).status, 200);
});

test("after a logout, the last user's token is never sent", async (t) => {
  const { sdk, logIn, orders } = await openPage(t);
  const alice = await logIn({ user: "alice" });
  assert.equal((await orders(alice)).status, 200);
  await sdk.logout();
  await assert.rejects(orders(alice), /not connected/);
  const bob = await logIn({ user: "bob" });
  assert.deepEqual([(await orders(alice)).status, (await orders(bob)).status], [403, 200]);
});
