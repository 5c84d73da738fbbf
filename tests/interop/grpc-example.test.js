// The `tonic` example does what docs/grpc.md says, for its own client, grpc-js, curl and Chromium.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { test } from "node:test";
import grpc from "@grpc/grpc-js";
import { ADDRESS, MISTYPED, STRANGER, bearer, failureOf, grpcClient, launchChromium, newKey, run, serve } from "./support.js";

const FORBIDDEN = "forbidden: this login may not make this request";

async function start(t, env) {
  const key = await newKey();
  const host = await run(t, "tonic", { env: { ...key.env, ADMIN: ADDRESS, ...env } }).host();
  const client = grpcClient(t, "tonic/wallet.proto", (proto) => proto.wallet.Wallets, host);
  const unary = (method, token, text) =>
    new Promise((resolve) => client[method]({ text }, bearer(token), (error, reply) => resolve(error?.details ?? reply.text)));
  const walletLogin = (address) => key.mint({ wallets: [{ type: "ethereum", address }] });
  return { host, client, unary, walletLogin, admin: await key.mint(), member: await walletLogin(STRANGER) };
}

test("the demo makes all four kinds of call, and its ban ends those that are open", async (t) => {
  const example = run(t, "tonic");
  const address = await example.line(/^Check, .*: (0x\w{40})$/);
  assert.equal(await example.line(/^CheckAll, .*: (.*)/), "3 addresses");
  assert.equal(await example.line(/^CheckEach, .*: (.*)/), "3 replies");
  assert.equal(await example.line(/^Watch, .*: (.*)/), address);
  assert.equal(await example.line(/^Watch ends with (.*)/), `PermissionDenied, ${FORBIDDEN}`);
  assert.equal(await example.line(/^CheckEach ends with (.*)/), `PermissionDenied, ${FORBIDDEN}`);
});

test("only the admin may ban, and a ban ends a client stream", async (t) => {
  const { client, unary, walletLogin, admin, member } = await start(t);
  assert.equal(await unary("ban", member, ADDRESS), FORBIDDEN);
  assert.equal(await unary("ban", await walletLogin(ADDRESS), STRANGER), FORBIDDEN);
  assert.match(await unary("ban", admin, "nobody"), /^malformed_wallet/);
  assert.match(await unary("ban", admin, MISTYPED), /^malformed_wallet: .*checksum/);

  const failed = new Promise((resolve) => client.checkAll(bearer(member), resolve).write({ text: STRANGER }));
  await once(client.watch({}, bearer(member)).on("error", () => {}), "data");
  assert.equal(await unary("ban", admin, STRANGER), STRANGER);
  const { code, details } = await failed;
  assert.deepEqual([code, details], [grpc.status.PERMISSION_DENIED, FORBIDDEN]);
  assert.equal(await unary("check", member, ""), FORBIDDEN);
  assert.equal(await unary("check", admin, ""), ADDRESS);
});

test("a setting that cannot be read is named", async () => {
  assert.match(failureOf("tonic", { ...(await newKey()).env, ADMIN: "nobody" }), /ADMIN is not valid/);
  assert.match(failureOf("tonic", { ...(await newKey()).env, ADMIN: MISTYPED }), /ADMIN is not valid: .*checksum/);
});

test("Tonic answers metadata over 16 KiB with 431, before the layer sees it", async (t) => {
  const { host } = await start(t);
  const head = (bytes) => {
    const headers = ["-H", "content-type: application/grpc", "-H", `authorization: Bearer ${"a".repeat(bytes)}`];
    const options = ["-si", "--noproxy", "*", "--http2-prior-knowledge", "-X", "POST"];
    return execFileSync("curl", [...options, ...headers, `http://${host}/wallet.Wallets/Check`]).toString();
  };
  assert.match(head(15_000), /^HTTP\/2 200.*malformed_token/s);
  assert.match(head(16_384), /^HTTP\/2 431/);
});

test("Chromium calls through gRPC-Web from APP_ORIGIN alone, and learns of a refusal and of a ban", async (t) => {
  const [APP_ORIGIN, elsewhere] = await Promise.all([0, 1].map(() => serve(t, (_, response) => response.end("page"))));
  const { host, unary, admin, member } = await start(t, { APP_ORIGIN });
  const page = await (await launchChromium(t)).newPage();
  await page.exposeFunction("ban", () => unary("ban", admin, STRANGER));
  const call = (method, token) =>
    page.evaluate(
      async ([url, token]) => {
        const headers = { "content-type": "application/grpc-web+proto", "x-grpc-web": "1", authorization: `Bearer ${token}` };
        const response = await fetch(url, { method: "POST", headers, body: new Uint8Array(5) });
        if (url.endsWith("Watch")) await globalThis.ban();
        return response.headers.get("grpc-message") ?? response.text();
      },
      [`http://${host}/wallet.Wallets/${method}`, token],
    );

  await page.goto(elsewhere);
  await assert.rejects(call("Check", member), /Failed to fetch/);
  await page.goto(APP_ORIGIN);
  assert.match(await call("Check", member), new RegExp(`${STRANGER}.*grpc-status:0`, "s"));
  assert.match(await call("Check", "nonsense"), /^malformed_token/);
  assert.match(await call("Watch", member), /grpc-status:7\r\ngrpc-message:forbidden/);
});
