// grpc-js calls a Tonic server that fetches its keys from Node.

import assert from "node:assert/strict";
import { once } from "node:events";
import { test } from "node:test";
import grpc from "@grpc/grpc-js";
import { ADDRESS, CLIENT_ID, EXTERNAL, STRANGER, UNIFIED, bearer, grpcClient, newKey, run, serve } from "./support.js";

test("grpc-js", async (t) => {
  const key = await newKey();
  const published = [key.jwk];
  const keys = await serve(t, (request, response) => {
    response.statusCode = request.url === "/up" ? 200 : 500;
    response.end(JSON.stringify({ keys: published }));
  });
  const args = [CLIENT_ID, `${keys}/up`, `${keys}/up`, `${keys}/down`];
  const host = await run(t, "interop-server", { args }).host();
  const client = grpcClient(t, "tonic/wallet.proto", (proto) => proto.wallet.Wallets, host);
  const check = (token, text = "") =>
    new Promise((resolve) => {
      client.check({ text }, bearer(token), (error, reply) =>
        resolve(error ? `${grpc.status[error.code]} ${error.details}` : reply.text),
      );
    });

  await t.test("is let in with tokens from jose", async () => {
    for (let user = 0; user < 200; user++) {
      assert.equal(await check(await key.mint({ userId: `${user}` })), ADDRESS);
    }
    const wallets = [{ address: STRANGER.toLowerCase(), type: "ethereum" }];
    assert.equal(await check(await key.mint({ iss: EXTERNAL, wallets })), STRANGER);
  });

  await t.test("is let in at once after a rotation", async () => {
    const next = await newKey();
    published.push(next.jwk);
    assert.equal(await check(await next.mint()), ADDRESS);
  });

  await t.test("sees each status with its message", async () => {
    assert.deepEqual(
      [
        await check(),
        await check(await key.mint({}, "-1s")),
        await check(await key.mint({ name: "banned" })),
        await check(await key.mint(), STRANGER),
        await check(await key.mint({ iss: UNIFIED })),
      ],
      [
        "UNAUTHENTICATED missing_token: the request has no identity token",
        "UNAUTHENTICATED expired_token: the token has expired",
        "PERMISSION_DENIED forbidden: this login may not make this request",
        "PERMISSION_DENIED wallet_not_owned: the wallet does not belong to this login",
        "UNAVAILABLE keys_unavailable: the issuer's keys are unavailable; try again shortly",
      ],
    );
  });

  await t.test("streams, or is refused while its own side is still open", async () => {
    const accepted = client.checkEach(bearer(await key.mint()));
    accepted.write({ text: ADDRESS.toLowerCase() });
    accepted.end({ text: "" });
    assert.deepEqual(await accepted.toArray(), [{ text: ADDRESS }, { text: ADDRESS }]);

    const refused = client.checkEach(bearer(await key.mint({ aud: "another" })));
    refused.write({ text: "" });
    const [error] = await once(refused, "error");
    assert.equal(error.code, grpc.status.UNAUTHENTICATED);
    assert.match(error.details, /^wrong_audience: /);
  });
});
