// grpc-js keeps sending after its login has ended, and the server says what it read.

import assert from "node:assert/strict";
import { once } from "node:events";
import { test } from "node:test";
import grpc from "@grpc/grpc-js";
import { bearer, grpcClient, newKey, run } from "./support.js";

const FORBIDDEN = "forbidden: this login may not make this request";

// Each gives the call, and the error that it ends with.
const CALLS = {
  "a two-way call": (client, metadata) => {
    const call = client.checkEach(metadata).resume();
    return [call, once(call, "error").then(([error]) => error)];
  },
  "a client stream": (client, metadata) => {
    let call;
    const failed = new Promise((resolve) => (call = client.checkAll(metadata, resolve)));
    return [call, failed];
  },
};
// How many messages the client sends every 20 ms, after its first.
const PACES = { silent: 0, steady: 1, flooding: 200 };
// Hyper closes a connection on which many frames of under 256 bytes wait to be read.
const HELLO = { text: "hello".repeat(60) };

// Opens a call, and keeps sending. Resolves, once the server has read from it, to a check of how both sides see it end.
async function keepSending(t, open, burst, { args, lifetime } = {}) {
  const key = await newKey();
  const server = run(t, "interop-room", { env: key.env, args });
  const client = grpcClient(t, "tonic/wallet.proto", (proto) => proto.wallet.Wallets, await server.host());
  const [call, failed] = open(client, bearer(await key.mint({}, lifetime)));
  call.write(HELLO);
  const sending = setInterval(() => Array.from({ length: burst }, () => call.write(HELLO)), 20);
  t.after(() => clearInterval(sending));
  await server.line(/^read hello/);
  const endsWith = async (name, status, message) => {
    assert.equal(await server.line(/^read (?!hello)(.*)/), `${name} ${message}`);
    const { code, details } = await failed;
    assert.deepEqual([code, details], [status, message]);
  };
  const endsAtABan = () => {
    server.stdin.write("ban\n");
    return endsWith("PermissionDenied", grpc.status.PERMISSION_DENIED, FORBIDDEN);
  };
  return { endsWith, endsAtABan };
}

for (const [kind, open] of Object.entries(CALLS)) {
  for (const [pace, burst] of Object.entries(PACES)) {
    test(`a ban ends ${kind} in both directions when its client is ${pace}`, { timeout: 60_000 }, async (t) => {
      await (await keepSending(t, open, burst, { args: ["quick"] })).endsAtABan();
    });
  }
}

// These run together, so that they wait for the same 30 seconds.
test("with no option", { concurrency: true, timeout: 120_000 }, async (t) => {
  const cases = Object.entries(CALLS).flatMap(([kind, open]) => [
    t.test(`a ban ends ${kind} in both directions`, async (t) => (await keepSending(t, open, PACES.steady)).endsAtABan()),
    ...["silent", "steady"].map((pace) =>
      t.test(`an expiry ends ${kind} in both directions when its client is ${pace}`, async (t) => {
        const { endsWith } = await keepSending(t, open, PACES[pace], { lifetime: "10s" });
        await endsWith("Unauthenticated", grpc.status.UNAUTHENTICATED, "expired_token: the token has expired");
      }),
    ),
  ]);
  await Promise.all(cases);
});
