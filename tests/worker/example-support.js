// A stand-in for KV, tokens with any claims, and a Worker that is built on `tower-web3auth-worker`.

import { once } from "node:events";
import { request } from "node:http";
import { buffer, json } from "node:stream/consumers";
import * as jose from "jose";
import { ADDRESS, CLIENT_ID, bearer, codeOf, keyServer, path, serve, until } from "./support.js";
import { built, startWorkerd } from "./workerd.js";

export const EXAMPLE = built(path("../../examples/worker/build"));
export const SOCIAL = "https://api-auth.web3auth.io";
export const ORDERS = `/wallets/${ADDRESS}/orders`;
export const EMAIL = "alice@example.com";
// Its address is ADDRESS.
export const APP_KEY = {
  type: "web3auth_app_key",
  curve: "secp256k1",
  public_key: "03eafdb9bc535895320d8a51aa5ca2cfb85a383c4aa693fcc1b876376d34a82dc3",
};

const { publicKey, privateKey } = await jose.generateKeyPair("ES256");
const jwk = { ...(await jose.exportJWK(publicKey)), kid: "the-key" };
export const PEM = await jose.exportSPKI(publicKey);

export function mint(claims = {}) {
  const now = Math.floor(Date.now() / 1000);
  const usual = { iss: SOCIAL, aud: CLIENT_ID, iat: now, exp: now + 3600, email: EMAIL, wallets: [APP_KEY] };
  return new jose.SignJWT({ ...usual, ...claims }).setProtectedHeader({ alg: "ES256", kid: jwk.kid }).sign(privateKey);
}

// Answers bulk reads from `stored`, within KV's limits. An `answer` takes the place of that.
export async function kvServer(t, stored = []) {
  const kv = { stored: new Map(stored), reads: [], answer: undefined };
  kv.host = await serve(t, async (request, response) => {
    if (!request.url.endsWith("/bulk/get")) return response.writeHead(501).end();
    const { keys } = await json(request);
    kv.reads.push(keys);
    if (keys.length > 100 || keys.some((key) => Buffer.byteLength(key) > 512)) return response.writeHead(400).end();
    const body = JSON.stringify(Object.fromEntries(keys.map((key) => [key, kv.stored.get(key) ?? null])));
    if (kv.answer) kv.answer(response, body);
    else response.end(body);
  });
  return kv;
}

export async function startExample(t, variables = {}, { modules = EXAMPLE, namespaces = {}, ...options } = {}) {
  const [keys, kv] = [await keyServer(t, [{ jwk }]), await kvServer(t)];
  const urls = ["SOCIAL", "EXTERNAL", "UNIFIED"].map((name) => [`WEB3AUTH_${name}_JWKS_URL`, `http://${keys.host}/${name}`]);
  const worker = await startWorkerd({
    modules: [path("front.js"), ...modules],
    variables: { WEB3AUTH_CLIENT_ID: CLIENT_ID, ...Object.fromEntries(urls), ...variables },
    namespaces: { BANS: kv.host, ...namespaces },
    ...options,
  });
  t.after(worker.stop);
  const begin = (target, init) => request(worker.url + target, { agent: false, ...init }).on("error", () => {});
  const orders = async (claims) => fetch(worker.url + ORDERS, { headers: bearer(await mint(claims)) });
  return {
    ...worker,
    keys,
    kv,
    begin,
    orders,
    code: async (claims) => codeOf(await orders(claims)),
    // Unlike `fetch`, this sends and returns the bytes as they are.
    async send(target, { body, ...init } = {}) {
      const [response] = await once(begin(target, init).end(body), "response");
      return { status: response.statusCode, headers: response.headers, body: await buffer(response) };
    },
    deploy: (variables, aliases = {}) => fetch(`${worker.url}/front/deploy`, { method: "POST", body: JSON.stringify({ variables, aliases }) }),
    memory: async () => (await fetch(`${worker.url}/front/memory`)).json(),
    logs: (pattern) => until(`${pattern} is logged`, () => pattern.test(worker.log())),
  };
}

// Node writes a header's characters as Latin-1, so this makes it write the text's UTF-8.
export const utf8 = (text) => Buffer.from(text).toString("latin1");
