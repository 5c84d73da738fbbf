// The manual's front end: linted, checked against the SDK's types, and run against our server.

import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { fileURLToPath, pathToFileURL } from "node:url";
import { ESLint } from "eslint";
import { StandInSdk } from "./sdk.js";
import { adapt, blocks, scratch, startIssuer, startServer } from "./support.js";

const [FRONT_END] = blocks("README.md", "js");
const [REACT, VUE] = blocks("docs/front-end.md", "js");
const [GUIDE] = blocks("docs/guide.md", "js");
const MODULES = fileURLToPath(new URL("node_modules", import.meta.url));

// Writes the files into a new folder.
function project(t, files, parent) {
  const folder = scratch(t, parent);
  for (const [name, text] of Object.entries({ "package.json": '{ "type": "module" }', ...files })) {
    mkdirSync(join(folder, name, ".."), { recursive: true });
    writeFileSync(join(folder, name), text);
  }
  return folder;
}

function typeErrors(t, files) {
  const cwd = project(t, files, MODULES);
  const flags = "--noEmit --strict --allowJs --checkJs --skipLibCheck --target es2022 --module preserve";
  const args = [...flags.split(" "), "--types", "", ...Object.keys(files)];
  const { status, stdout } = spawnSync(join(MODULES, ".bin/tsc"), args, { cwd, encoding: "utf8" });
  assert.equal(status === 0, stdout === "", stdout);
  return stdout;
}

async function openPage(t, settings = {}) {
  const { env, mint } = await startIssuer(t);
  const server = await startServer(t, { ...env, ...settings });
  const sdk = new StandInSdk();
  const page = await import(pathToFileURL(join(project(t, { "api.js": FRONT_END }), "api.js")));
  const api = (url, init) => page.api(sdk, url, init);
  const logIn = async (query, mode) => {
    const user = await mint(query);
    sdk.connect(user.idToken, mode);
    return user;
  };
  const orders = (user) => api(`${server}/wallets/${user.evmAddress}/orders`);
  return { api, sdk, server, mint, logIn, orders };
}

test("it passes the linter", async () => {
  for (const code of [FRONT_END, REACT, VUE, GUIDE]) {
    const [{ messages }] = await new ESLint().lintText(code, { filePath: "page.js" });
    assert.deepEqual(messages, []);
  }
});

test("it fits the types of SDK v11, in React and Vue too", (t) => {
  assert.equal(typeErrors(t, { "api.js": FRONT_END, "react.js": REACT, "vue.js": VUE, "server.js": GUIDE }), "");
});

test("it fits the types of the no-modal SDK, as do the calls that the manual names", (t) => {
  const noModal = { "@web3auth/modal": "@web3auth/no-modal" };
  const calls = `/** @param {import("@web3auth/no-modal").Web3AuthNoModal} sdk */
    export async function use(sdk) {
      sdk.on("disconnected", () => {});
      await sdk.linkAccount({ connectorName: "metamask" });
      await sdk.unlinkAccount("0x");
      return sdk.coreOptions.initialAuthenticationMode === "connect-only";
    }`;
  const files = {
    "api.js": adapt(FRONT_END, { ...noModal, ").Web3Auth}": ").Web3AuthNoModal}" }),
    "react.js": adapt(REACT, noModal),
    "vue.js": adapt(VUE, noModal),
    "calls.js": calls,
  };
  assert.equal(typeErrors(t, files), "");
});

test("those types are really in force", (t) => {
  const errors = typeErrors(t, {
    "api.js": adapt(FRONT_END, { getAuthTokenInfo: "getIdentityToken", "web3auth.idToken": "web3auth.jwt" }),
    "react.js": adapt(REACT, { "api(web3Auth,": "api(web3Auth.value," }),
    "vue.js": adapt(VUE, { "api(web3Auth.value,": "api(web3Auth," }),
  });
  for (const mistake of [/getIdentityToken/, /'jwt'/, /^react\.js.*'value'/m, /^vue\.js.*Ref</m]) {
    assert.match(errors, mistake);
  }
});

for (const [framework, code, wrap] of [
  ["react", REACT, (sdk) => sdk],
  ["vue", VUE, (value) => ({ value })],
]) {
  test(`the ${framework} hook waits for the SDK's object, and then sends its token`, async (t) => {
    const { sdk, server, logIn } = await openPage(t);
    const folder = project(t, {
      "api.js": FRONT_END,
      "context.js": "export const context = {}, useWeb3Auth = () => context;",
      "hook.js": adapt(code, { [`@web3auth/modal/${framework}`]: "./context.js", "`/wallets": `\`${server}/wallets` }),
    });
    const load = (name) => import(pathToFileURL(join(folder, name)));
    const [{ context }, { useOrders }, alice] = [await load("context.js"), await load("hook.js"), await logIn()];
    context.web3Auth = wrap(null);
    await assert.rejects(useOrders(alice.evmAddress)(), /not ready/);
    context.web3Auth = wrap(sdk);
    assert.equal(await (await useOrders(alice.evmAddress)()).text(), `the orders of ${alice.evmAddress}`);
  });
}

test("after a login in the default mode, no request calls the vendor", async (t) => {
  const { sdk, logIn, orders } = await openPage(t);
  const alice = await logIn();
  const responses = [...(await Promise.all([orders(alice), orders(alice)])), await orders(alice)];
  for (const response of responses) assert.equal(await response.text(), `the orders of ${alice.evmAddress}`);
  assert.equal(sdk.tokenCalls, 0);
});

test("after a login that got no token, only the first request calls the vendor", async (t) => {
  const { sdk, logIn, orders } = await openPage(t);
  const alice = await logIn({}, { connectOnly: true });
  assert.deepEqual([(await orders(alice)).status, (await orders(alice)).status, sdk.tokenCalls], [200, 200, 1]);
});

test("the option to send cookies reaches fetch", async (t) => {
  const { api, server, logIn } = await openPage(t);
  await logIn();
  const { mock } = t.mock.method(globalThis, "fetch");
  assert.equal((await api(`${server}/echo`, { method: "POST", credentials: "include" })).status, 200);
  assert.equal(mock.calls[0].arguments[1].credentials, "include");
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
  const alice = await logIn({}, { connectOnly: true });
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
  // Another part of the page asks for the token meanwhile, and fails.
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
  sdk.connect(fresh.idToken);
  assert.deepEqual([(await late).status, sdk.logouts], [401, 0]);
});

test("a wallet binds as soon as it is linked", async (t) => {
  const { sdk, mint, logIn, orders } = await openPage(t);
  const [wallet] = [await mint({ user: "wallet" }), await logIn()];
  assert.equal((await orders(wallet)).status, 403);
  sdk.linkedToken = (await mint({ linked_wallet: wallet.evmAddress })).idToken;
  await sdk.linkAccount();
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
