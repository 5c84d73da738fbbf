// Instances of the graphql example on one PostgreSQL, driven by fetch and the graphql-ws client.

import assert from "node:assert/strict";
import { createECDH, generateKeyPairSync, randomBytes } from "node:crypto";
import { once } from "node:events";
import { test } from "node:test";
import { createClient } from "graphql-ws";
import WebSocket from "ws";
import { startPostgres } from "./postgres.js";
import { STRANGER, failureOf, newKey, run } from "./support.js";

const PERIOD = 1000;
// What a check may take on a busy machine. It is far below the default period.
const CHECK = 5000;
const ME = "{ me { account } }";
const LOG_OUT = "mutation { logOutEverywhere }";
const ban = (address) => `mutation { ban(address: "${address}") }`;
const transfer = (from, to) => `mutation { transfer(from: "${from}", to: "${to}", amount: 7) { from to } }`;
const watch = (address) => `subscription { transfers(address: "${address}") { from to } }`;

const appKey = (curve, public_key) => ({ type: "web3auth_app_key", curve, public_key });
const newAddress = () => `0x${randomBytes(20).toString("hex")}`;
const external = (address) => ({ type: "ethereum", address });
// The data of a GraphQL reply, or else its error's code.
const outcome = ({ data, errors }) => (errors ? (errors[0].extensions?.code ?? errors[0].message) : data);

test("without a database, the graphql example says what is wrong", async (t) => {
  const { env } = await newKey();
  assert.match(failureOf("graphql", { ...env, DATABASE_URL: "" }), /^error: set DATABASE_URL.*how to start PostgreSQL/);
  const postgres = await startPostgres(t);
  await postgres.stop();
  assert.match(failureOf("graphql", { ...env, DATABASE_URL: postgres.url }), /^error: cannot use the database.*refused/);
});

test("the graphql example", async (t) => {
  const [key, postgres] = [await newKey(), await startPostgres(t)];
  // They start at once, on an empty database. `patient` never gets to a recheck.
  const instances = [PERIOD / 1000, PERIOD / 1000, 3600].map((seconds) =>
    run(t, "graphql", { env: { ...key.env, DATABASE_URL: postgres.url, RECHECK_SECONDS: seconds } }),
  );
  const [one, other, patient] = await Promise.all(instances.map((instance) => instance.host()));

  const post = async (host, token, query) => {
    const headers = { "content-type": "application/json", ...(token && { authorization: `Bearer ${token}` }) };
    const response = await fetch(`http://${host}/graphql`, { method: "POST", headers, body: JSON.stringify({ query }) });
    const body = await response.json();
    return response.ok ? outcome(body) : `${response.status} ${body.error}`;
  };
  const connect = (host, token) => {
    const client = createClient({
      url: `ws://${host}/ws`,
      webSocketImpl: WebSocket,
      connectionParams: { token },
      retryAttempts: 0,
      lazy: false,
      onNonLazyError() {},
    });
    const closed = new Promise((resolve) => client.on("closed", ({ code, reason }) => resolve(`${code} ${reason}`)));
    const ask = async (query) => outcome((await client.iterate({ query }).next()).value);
    return { client, closed, ask };
  };
  const newUser = async (...more) => {
    const wallets = [appKey("secp256k1", createECDH("secp256k1").generateKeys("hex", "compressed")), ...more];
    const token = await key.mint({ wallets });
    return { token, account: (await post(one, token, ME)).me.account };
  };
  const newAdmin = async () => {
    const user = await newUser();
    postgres.sql(`UPDATE accounts SET is_admin = TRUE WHERE address = '${user.account}'`);
    return user;
  };
  // A socket whose subscription is known to be live: it has heard of a transfer made on `one`.
  const subscribe = async (host, { token, account }) => {
    const socket = connect(host, token);
    let heard;
    socket.client.subscribe({ query: watch(account) }, { next: (reply) => (heard = reply), error() {}, complete() {} });
    while (!heard) assert.ok((await post(one, token, transfer(account, STRANGER))).transfer);
    assert.deepEqual(outcome(heard), { transfers: { from: account, to: STRANGER } });
    return socket;
  };
  const closesInTime = async (t, socket, expected) => {
    const start = performance.now();
    assert.equal(await socket.closed, expected);
    const elapsed = Math.round(performance.now() - start);
    t.diagnostic(`closed after ${elapsed} ms, with a period of ${PERIOD} ms`);
    assert.ok(elapsed < PERIOD + CHECK);
  };

  await t.test("logs the account of a request", async () => {
    const { account } = await newUser();
    assert.equal(await instances[0].line(/account=(\w+).*status=200/), account);
  });

  await t.test("logs a refusal with its code, and with the account if the token was good", async () => {
    await post(one, await key.mint({ aud: "another" }), ME);
    assert.equal(await instances[0].line(/status=401 refusal="(\w+)"/), "wrong_audience");
    const { token, account } = await newUser();
    await post(one, token, LOG_OUT);
    await post(one, token, ME);
    assert.equal(await instances[0].line(/account=(\w+).*status=401 refusal="revoked_token"/), account);
  });

  await t.test("refuses a missing or bad token, on both paths", async () => {
    const tokens = { missing_token: undefined, wrong_audience: await key.mint({ aud: "another" }) };
    for (const [code, token] of Object.entries(tokens)) {
      assert.equal(await post(one, token, ME), `401 ${code}`);
      assert.equal(await connect(one, token).closed, `4401 ${code}`);
    }
  });

  await t.test("binds `from` and checks the checksum of `to`, on both paths", async () => {
    const { token, account } = await newUser();
    const socket = connect(other, token);
    for (const ask of [(query) => post(one, token, query), socket.ask]) {
      assert.equal(await ask(transfer(STRANGER, account)), "wallet_not_owned");
      assert.equal(await ask(transfer(account, STRANGER.replace("214", "215"))), "malformed_wallet");
      assert.deepEqual(await ask(transfer(account, STRANGER.toLowerCase())), { transfer: { from: account, to: STRANGER } });
    }
    assert.equal(await socket.ask(watch(STRANGER)), "wallet_not_owned");
    assert.equal(postgres.sql("SELECT count(*) FROM transfers"), "2");
    await socket.client.dispose();
  });

  await t.test("lets only an admin with an app key ban", async () => {
    const admin = await newAdmin();
    const walletLogin = await key.mint({ wallets: [external(admin.account)] });
    assert.deepEqual(await post(one, walletLogin, ME), { me: { account: admin.account } });
    for (const token of [walletLogin, (await newUser()).token, (await newUser(external(admin.account))).token]) {
      assert.equal(await post(one, token, ban(newAddress())), "forbidden");
    }
    assert.deepEqual(await post(one, admin.token, ban(newAddress())), { ban: true });
  });

  await t.test("closes a socket on another instance when a linked wallet is banned", async (t) => {
    const linked = newAddress();
    const [admin, user] = [await newAdmin(), await newUser(external(linked))];
    const [socket, bystander] = [await subscribe(other, user), await subscribe(other, admin)];
    await post(one, admin.token, ban(linked));
    await closesInTime(t, socket, "4403 forbidden");
    assert.equal(await post(other, user.token, ME), "403 forbidden");
    assert.equal(await connect(other, user.token).closed, "4403 forbidden");
    assert.deepEqual(await bystander.ask(ME), { me: { account: admin.account } });
    await bystander.client.dispose();
  });

  await t.test("closes a socket on another instance at a logout, and takes a later token", async (t) => {
    const user = await newUser();
    const socket = await subscribe(other, user);
    await post(one, user.token, LOG_OUT);
    await closesInTime(t, socket, "4401 revoked_token");
    assert.equal(await post(other, user.token, ME), "401 revoked_token");
    const iat = Math.floor(Date.now() / 1000) + 1;
    const later = await key.mint({ wallets: [external(user.account)], iat });
    assert.deepEqual(await post(other, later, ME), { me: { account: user.account } });
  });

  await t.test("logs out a token that has another account but shares a wallet", async () => {
    for (const leaver of [0, 1]) {
      const { x } = generateKeyPairSync("ed25519").publicKey.export({ format: "jwk" });
      const ed25519 = appKey("ed25519", Buffer.from(x, "base64url").toString("hex"));
      const user = await newUser(ed25519);
      const tokens = [user.token, await key.mint({ wallets: [ed25519] })];
      assert.notEqual((await post(one, tokens[1], ME)).me.account, user.account);
      await post(one, tokens[leaver], LOG_OUT);
      assert.equal(await post(other, tokens[1 - leaver], ME), "401 revoked_token");
    }
  });

  await t.test("lets neither a wallet's owner nor a user who links it log the other out", async () => {
    const newWalletLogin = async (...more) => {
      const token = await key.mint({ wallets: [external(newAddress()), ...more] });
      return { token, account: (await post(one, token, ME)).me.account };
    };
    for (const newLogin of [newUser, newWalletLogin]) {
      for (const leaver of [0, 1]) {
        const owner = await newLogin();
        const users = [owner, await newLogin(external(owner.account))];
        const [leaves, stays] = [users[leaver], users[1 - leaver]];
        await post(one, leaves.token, LOG_OUT);
        assert.equal(await post(other, leaves.token, ME), "401 revoked_token");
        assert.deepEqual(await post(other, stays.token, ME), { me: { account: stays.account } });
      }
    }
  });

  await t.test("runs the rule for each mutation on a socket, without waiting for a recheck", async () => {
    const admin = await newAdmin();
    const socket = connect(patient, admin.token);
    assert.deepEqual(await socket.ask(ban(newAddress())), { ban: true });
    postgres.sql("UPDATE accounts SET is_admin = FALSE");
    assert.equal(await socket.ask(ban(newAddress())), "forbidden");
    await post(one, admin.token, LOG_OUT);
    assert.equal(await socket.ask(transfer(admin.account, STRANGER)), "revoked_token");
    await socket.client.dispose();
  });

  await t.test("closes a socket at expiry, and one that never sends its first message", async () => {
    const silent = once(new WebSocket(`ws://${one}/ws`, "graphql-transport-ws"), "close");
    assert.equal(await connect(patient, await key.mint({}, "3s")).closed, "4401 expired_token");
    assert.equal((await silent).join(" "), "4401 missing_token");
  });

  await t.test("lets nobody in while the database is stopped, and then recovers", async (t) => {
    const user = await newUser();
    const socket = await subscribe(other, user);
    const start = performance.now();
    const ending = socket.closed.then((how) => [how, Math.round(performance.now() - start)]);
    await postgres.stop();
    const asked = performance.now();
    assert.equal(await post(one, user.token, ME), "503 authorization_unavailable");
    const waited = Math.round(performance.now() - asked);
    assert.equal(await connect(one, user.token).closed, "4503 authorization_unavailable");
    const [how, lasted] = await ending;
    t.diagnostic(`503 after ${waited} ms, and the open socket closed after ${lasted} ms`);
    assert.equal(how, "4503 authorization_unavailable");
    assert.ok(waited < 2000 + CHECK, "sqlx would wait for 30 seconds by default");
    assert.ok(lasted > 2 * PERIOD, "only the third failed check ends a login");

    await postgres.start();
    await (await subscribe(other, user)).client.dispose();
  });

  await t.test("exits with status 0 on SIGTERM while a subscription is open", async () => {
    const socket = await subscribe(other, await newUser());
    assert.deepEqual(await instances[1].stop("SIGTERM"), [0, null]);
    // `graphql-ws` connects again after this code.
    assert.match(await socket.closed, /^1006/);
  });
});
