// What the shop's operator sees: its log, and how it stops.

import assert from "node:assert/strict";
import { once } from "node:events";
import { request } from "node:http";
import { json, text } from "node:stream/consumers";
import { test } from "node:test";
import { ADDRESS, bearer, failureOf, grpcClient, newKey, run } from "./support.js";

const ORDERS = `/wallets/${ADDRESS}/orders`;

async function watchOverGrpc(t, host, token) {
  const client = grpcClient(t, "shop/shop.proto", (proto) => proto.shop.Shop, host);
  const call = client.watchOrders({ address: ADDRESS }, bearer(token)).resume();
  await once(call, "metadata");
  return call;
}

// The log of requests that carry a good and an expired token in every place that one may be.
async function logAt(t, level) {
  const key = await newKey();
  const shop = run(t, "shop", { env: { ...key.env, SHOP_LOG: level }, stderr: "pipe" });
  const [log, host] = [text(shop.stderr), await shop.host()];
  const tokens = [await key.mint(), await key.mint({}, "-1s")];
  for (const token of tokens) {
    const places = [
      { authorization: `Bearer ${token}` },
      { cookie: `theme=dark; __Host-web3auth=${token}` },
      { "sec-websocket-protocol": `chat, bearer.${token}` },
      { referer: `http://${host}${ORDERS}?token=${token}` },
    ];
    for (const headers of places) {
      for (const [method, path] of [["GET", ORDERS], ["POST", "/login"], ["GET", "/hello"], ["GET", `/no/${ADDRESS}`]]) {
        await (await fetch(`http://${host}${path}?token=${token}`, { method, headers })).text();
      }
    }
  }
  const call = await watchOverGrpc(t, host, tokens[0]);
  call.cancel();
  await once(call, "error");
  await shop.stop("SIGTERM");
  return { log: await log, tokens };
}

test("the most verbose log has the headers, but no part of a token", async (t) => {
  const { log, tokens } = await logAt(t, "trace");
  assert.match(log, / TRACE /);
  assert.match(log, /"user-agent": "grpc-node/);
  for (const name of ["authorization", "cookie", "sec-websocket-protocol", "referer"]) {
    assert.ok(log.includes(`"${name}": Sensitive`), name);
  }
  for (const part of tokens.flatMap((token) => token.split("."))) {
    assert.equal(log.split("\n").find((line) => line.includes(part.slice(-20))), undefined);
  }
});

test("the log names the route and the refusal, and not the address in the URL", async (t) => {
  const { log } = await logAt(t, "debug");
  assert.match(log, /INFO request\{method=GET route="\/wallets\/\{address\}\/orders"\}.* status=401 refusal="expired_token"/);
  assert.match(log, /INFO request\{method=GET\}.* status=404/);
  assert.ok(!log.includes(ADDRESS));
});

test("an unknown log level is an error", () => {
  assert.match(failureOf("shop", { SHOP_LOG: "loud" }), /^error: SHOP_LOG is not/);
});

for (const signal of ["SIGTERM", "SIGINT"]) {
  test(`on ${signal} the shop stops accepting, finishes a request, cuts its streams and exits with 0`, async (t) => {
    const key = await newKey();
    const shop = run(t, "shop", { env: key.env });
    const [host, token] = [await shop.host(), await key.mint()];
    const headers = { authorization: `Bearer ${token}`, "content-type": "application/json" };
    const feed = await fetch(`http://${host}/wallets/${ADDRESS}/feed`, { headers });
    const feedIsCut = assert.rejects(feed.text(), /terminated/);
    const grpcError = once(await watchOverGrpc(t, host, token), "error");
    // The server says "continue" once the handler is waiting for the body.
    const order = request(`http://${host}${ORDERS}`, { method: "POST", headers: { ...headers, expect: "100-continue" } });
    await once(order, "continue");

    const exited = shop.stop(signal);
    const outcome = () => fetch(`http://${host}/hello`).then((reply) => reply.text(), (error) => error.cause.code);
    while ((await outcome()) !== "ECONNREFUSED");
    const [response] = await once(order.end('{"item":"tea"}'), "response");
    assert.deepEqual(await json(response), { id: 1, item: "tea" });

    assert.deepEqual(await exited, [0, null]);
    await feedIsCut;
    assert.equal((await grpcError)[0].code, 14, "UNAVAILABLE, after which a client tries again");
  });
}
