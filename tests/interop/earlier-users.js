// The users in the databases under tests/data/databases, and calls that are made as one of them.

import { createECDH } from "node:crypto";
import { STRANGER } from "./support.js";

const appKey = (number) => {
  const pair = createECDH("secp256k1");
  pair.setPrivateKey(Buffer.alloc(32, number));
  return { type: "web3auth_app_key", curve: "secp256k1", public_key: pair.getPublicKey("hex", "compressed") };
};

export const LINKED = STRANGER;
export const WALLETS = {
  admin: [appKey(1)],
  buyer: [appKey(2)],
  banned: [appKey(3)],
  leaver: [appKey(4), { type: "ethereum", address: LINKED }],
};

const tokenOf = (key, user, claims) => key.mint({ wallets: WALLETS[user], ...claims });

async function send(url, method, token, body) {
  const headers = { authorization: `Bearer ${token}`, "content-type": "application/json" };
  const response = await fetch(url, { method, headers, body: JSON.stringify(body) });
  return { status: response.status, body: JSON.parse((await response.text()) || "null") };
}

// Resolves to the reply's body, or to the code of a refusal.
export const shopCaller = (key, host) => async (user, method, path, { body, claims } = {}) => {
  const reply = await send(`http://${host}${path}`, method, await tokenOf(key, user, claims), body);
  return reply.status === 200 ? reply.body : reply.body.code;
};

// Resolves to the reply's text, or to the code of a refusal.
export const guideCaller = (key, host) => async (user, method, path, claims) => {
  const headers = { authorization: `Bearer ${await tokenOf(key, user, claims)}` };
  const response = await fetch(`http://${host}${path}`, { method, headers });
  return response.ok ? response.text() : (await response.json()).error;
};

// Resolves to the reply's data, or to the code of a refusal.
export const graphqlCaller = (key, host) => async (user, query, claims) => {
  const { body } = await send(`http://${host}/graphql`, "POST", await tokenOf(key, user, claims), { query });
  return body.error ?? body.errors?.[0].extensions.code ?? body.data;
};
