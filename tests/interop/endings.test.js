// Apollo Client, urql, Connect's client and Chromium say what they learn when a login is refused or ends.

import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { ApolloClient, HttpLink, InMemoryCache, gql } from "@apollo/client";
import { Defer20220824Handler, GraphQL17Alpha9Handler } from "@apollo/client/incremental";
import { create, createFileRegistry } from "@bufbuild/protobuf";
import { FileDescriptorProtoSchema, MethodOptions_IdempotencyLevel } from "@bufbuild/protobuf/wkt";
import { Code, createClient } from "@connectrpc/connect";
import { createConnectTransport, createGrpcWebTransport } from "@connectrpc/connect-web";
import { Client, fetchExchange } from "@urql/core";
import { filter, firstValueFrom, lastValueFrom, toArray } from "rxjs";
import { launchChromium, newKey, run } from "./support.js";

async function start(t) {
  const key = await newKey();
  const origin = `http://${await run(t, "interop-endings", { env: key.env }).host()}`;
  const newUser = () => key.mint({ name: randomUUID() });
  // The URL of a stream that sends `sent` to a new user, and then bans that user.
  const replay = async (content_type, sent) =>
    `${origin}/replay?${new URLSearchParams({ content_type, sent, token: await newUser() })}`;
  return { key, origin, newUser, replay };
}

const SUBSCRIPTION = gql`subscription { price }`;
const DEFERRED = gql`query { price ... @defer(label: "slow") { history } }`;
const PRICE = { data: { price: 1 } };
const FIRST = { ...PRICE, hasNext: true };
const HEADERS = "content-type: application/json\r\n\r\n";

// What each server has sent before its first result, and when it waits after one.
const router = (json) => ["", `\r\n--graphql\r\n${HEADERS}${json}\r\n--graphql`];
const apolloServer = (json) => ["", `\r\n---\r\n${HEADERS}${json}\r\n---\r\n`];
const asyncGraphql = (json) => ["", `--graphql\r\n${HEADERS}${json}\r\n`];
const yoga = (json) => ["\r\n---", `\r\n---\r\nContent-Length: ${json.length}\r\n${HEADERS}${json}\r\n---`];
const earlyHeaders = (json) => [`\r\n---\r\n${HEADERS}`, `\r\n---\r\n${HEADERS}${json}\r\n---\r\n${HEADERS}`];

const SUBSCRIPTIONS = [
  ["async-graphql", "boundary=graphql", asyncGraphql, PRICE],
  ["Apollo Router", 'boundary="graphql";subscriptionSpec=1.0', router, { payload: PRICE }],
  ["Yoga", 'boundary="-"', yoga, PRICE],
  ["a server that sends headers early", 'boundary="-"', earlyHeaders, PRICE],
];
const QUERIES = [
  ["Apollo Router", 'boundary="graphql";deferSpec=20220824', router, FIRST],
  ["Apollo Server", 'boundary="-"; deferSpec=20220824', apolloServer, FIRST],
  [
    "Apollo Server with GraphQL 17",
    'boundary="-"; incrementalSpec=v0.2',
    apolloServer,
    { ...FIRST, pending: [{ id: "0", path: [], label: "slow" }] },
    GraphQL17Alpha9Handler,
  ],
  ["Yoga", 'boundary="-"', yoga, FIRST],
  ["a server that sends headers early", 'boundary="-"', earlyHeaders, FIRST],
];

const apollo = (uri, Handler = Defer20220824Handler) =>
  new ApolloClient({ link: new HttpLink({ uri }), cache: new InMemoryCache(), incrementalHandler: new Handler() });

// The last result, which is the first that has no next.
function urql(url, kind, document) {
  // urql aborts each request that it has finished with, which in Node can leave an unhandled rejection.
  const fetch = (url, options) => globalThis.fetch(url, { ...options, signal: null });
  const client = new Client({ url, fetch, exchanges: [fetchExchange], fetchSubscriptions: true, preferGetMethod: false });
  return new Promise((resolve) => client[kind](document, {}).subscribe((result) => result.hasNext || resolve(result)));
}

function assertForbidden(errors) {
  assert.deepEqual(
    errors?.map(({ message, extensions }) => [message, extensions.code]),
    [["this login may not make this request", "forbidden"]],
  );
}

test("GraphQL clients", async (t) => {
  const { replay } = await start(t);
  // Bans the caller before the first result, and then another caller after it.
  async function forEachBan(parameters, layout, result, check) {
    const [before, after] = layout(JSON.stringify(result));
    await check(() => replay(`multipart/mixed; ${parameters}`, before), undefined);
    await check(() => replay(`multipart/mixed; ${parameters}`, after), 1);
  }

  for (const [server, parameters, layout, result] of SUBSCRIPTIONS) {
    await t.test(`Apollo Client reports the ban that ends a subscription laid out as by ${server}`, () =>
      forEachBan(parameters, layout, result, async (url, price) => {
        const results = await lastValueFrom(apollo(await url()).subscribe({ query: SUBSCRIPTION }).pipe(toArray()));
        assertForbidden(results.pop()?.error?.errors);
        assert.deepEqual(results, price ? [PRICE] : []);
      }),
    );
    await t.test(`urql reports the ban that ends a subscription laid out as by ${server}`, () =>
      forEachBan(parameters, layout, result, async (url, price) => {
        const { data, error } = await urql(await url(), "subscription", SUBSCRIPTION);
        assertForbidden(error?.graphQLErrors);
        assert.equal(data?.price, price);
      }),
    );
  }

  for (const [server, parameters, layout, result, Handler] of QUERIES) {
    await t.test(`Apollo Client reports the ban that ends a deferred query laid out as by ${server}`, () =>
      forEachBan(parameters, layout, result, async (url, price) => {
        for (const errorPolicy of ["none", "all"]) {
          const results = apollo(await url(), Handler).watchQuery({ query: DEFERRED, errorPolicy });
          const { data, error } = await firstValueFrom(results.pipe(filter(({ loading }) => !loading)));
          assertForbidden(error?.errors);
          if (errorPolicy === "all") assert.equal(data?.price, price);
        }
      }),
    );
    await t.test(`urql reports the ban that ends a deferred query laid out as by ${server}`, () =>
      forEachBan(parameters, layout, result, async (url, price) => {
        const { data, error } = await urql(await url(), "query", DEFERRED);
        assertForbidden(error?.graphQLErrors);
        assert.equal(data?.price, price);
      }),
    );
  }

  await t.test("Apollo Client does not take a cut reply of an unknown kind for a whole one", async () => {
    const url = await replay("multipart/mixed; boundary=b", `--b\r\n${HEADERS}${JSON.stringify(PRICE)}\r\n--b`);
    const { error } = await lastValueFrom(apollo(url).subscribe({ query: SUBSCRIPTION }));
    assert.match(error.message, /premature end/);
  });
});

function feedService() {
  const types = { inputType: ".test.Empty", outputType: ".test.Empty" };
  const method = [
    { name: "Get", ...types, options: { idempotencyLevel: MethodOptions_IdempotencyLevel.NO_SIDE_EFFECTS } },
    { name: "Watch", ...types, serverStreaming: true },
  ];
  const file = { name: "test.proto", package: "test", syntax: "proto3", messageType: [{ name: "Empty" }] };
  const descriptor = create(FileDescriptorProtoSchema, { ...file, service: [{ name: "Feed", method }] });
  return createFileRegistry(descriptor, () => undefined).getService("test.Feed");
}

test("Connect's client", async (t) => {
  const { key, origin, newUser } = await start(t);
  const client = (path, options, transport = createConnectTransport) =>
    createClient(feedService(), transport({ baseUrl: `${origin}/${path}`, ...options }));
  const as = (token) => ({ headers: { authorization: `Bearer ${token}` } });
  const failure = (call) => call.then(assert.fail, (error) => `${Code[error.code]} ${error.rawMessage}`);
  const [expired, banned] = [await key.mint({}, "-1s"), await key.mint({ name: "banned" })];
  const EXPIRED = "Unauthenticated expired_token: the token has expired";
  const FORBIDDEN = "PermissionDenied forbidden: this login may not make this request";

  for (const useHttpGet of [false, true]) {
    for (const useBinaryFormat of [false, true]) {
      const form = `${useHttpGet ? "GET" : "POST"} in ${useBinaryFormat ? "Protobuf" : "JSON"}`;
      const get = (path, token) => failure(client(path, { useHttpGet, useBinaryFormat }).get({}, as(token)));

      await t.test(`learns why a layer refused a ${form}, with and without restyling`, async () => {
        for (const path of ["members", "restyled"]) {
          assert.equal(await get(path, expired), EXPIRED);
          assert.match(await get(path, await key.mint({ aud: "another" })), /^Unauthenticated wrong_audience: /);
          assert.equal(await get(path, banned), FORBIDDEN);
        }
      });

      await t.test(`learns why an extractor or a handler refused a ${form}, through for_connect`, async () => {
        assert.equal(await get("guests", expired), EXPIRED);
        assert.match(await get("guests", await newUser()), /^InvalidArgument malformed_wallet: /);
      });
    }
  }

  await t.test("gets the HTTP status of a refused stream, and the error of one that a ban ends", async () => {
    const messages = [];
    const watch = async (token) => {
      for await (const message of client("members").watch({}, as(token))) messages.push(message);
    };
    assert.equal(await failure(watch(expired)), "Unauthenticated HTTP 401");
    assert.equal(await failure(watch(banned)), "PermissionDenied HTTP 403");
    assert.equal(await failure(watch(await newUser())), FORBIDDEN);
    assert.equal(messages.length, 2);
  });

  await t.test("reads a gRPC-Web refusal where plain HTTP's is restyled", async () => {
    assert.equal(await failure(client("restyled", {}, createGrpcWebTransport).get({}, as(expired))), EXPIRED);
    const plain = await fetch(`${origin}/restyled/test.Feed/Get`, as(expired));
    assert.deepEqual(await plain.json(), { code: "expired_token", detail: "the token has expired" });
    assert.match(plain.headers.get("www-authenticate"), /^Bearer error="invalid_token"/);
  });
});

test("a ban makes the client's read fail in a format that has no form for errors", async (t) => {
  const { replay } = await start(t);
  const response = await fetch(await replay("application/x-ndjson", "{}\n"));
  assert.equal(response.status, 200);
  await assert.rejects(response.text(), /terminated/);
});

test("the server runs the functions that the manual gives", () => {
  const read = (path) => readFileSync(new URL(path, import.meta.url), "utf8");
  const functions = (text) => text.match(/^(async )?fn (for_connect|restyle)\(.*?^}/gms).sort();
  const manual = functions(read("../../docs/errors.md"));
  assert.equal(manual.length, 2);
  assert.deepEqual(functions(read("../servers/endings.rs")), manual);
});

test("Chromium resumes after the last event that it got, though the next one's id had come", async (t) => {
  const { origin, replay } = await start(t);
  const page = await (await launchChromium(t)).newPage();
  await page.goto(origin);
  const url = await replay("text/event-stream", "retry: 10\nid: 1\ndata: first\n\nid: 2\nevent: price\n");
  const refused = page.waitForResponse((response) => response.status() === 403);
  const events = await page.evaluate((url) => {
    const [source, events] = [new globalThis.EventSource(url), []];
    for (const type of ["message", "price"]) source.addEventListener(type, ({ data }) => events.push(data));
    return new Promise((resolve) => (source.onerror = () => source.readyState === source.CLOSED && resolve(events)));
  }, url);
  assert.deepEqual(events, ["first"]);
  assert.equal(await (await refused).request().headerValue("last-event-id"), "1");
});
