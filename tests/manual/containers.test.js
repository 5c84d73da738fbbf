// `issuer --bind`, and the recipe for containers in docs/testing.md. Each test has a network namespace
// of its own, whose only device is loopback, so nothing outside can reach what listens there.

import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { test } from "node:test";
import { blocks, PLAIN_ENV, start } from "./support.js";

const [COMPOSE] = blocks("docs/testing.md", "yaml");
const COMMAND = COMPOSE.match(/command: (.*)/)[1];
const VARIABLES = [...COMPOSE.matchAll(/(WEB3AUTH_\w+): (.*)/g)].map(([, name, value]) => `${name}=${value}`);
// Stands in for the container's own address.
const ADDRESS = "192.0.2.1";
const WARNING = /^Warning: .*local issuer.*any user's token/m;

const UNSHARE = ["--map-root-user", "--net"];
const skip = spawnSync("unshare", [...UNSHARE, "true"]).status !== 0 && "this system allows no network namespace";

async function startContainer(t, command) {
  const script = `ip link set lo up; ip address add ${ADDRESS}/32 dev lo; exec ${command}`;
  const issuer = start(t, "unshare", [...UNSHARE, "sh", "-ec", script]);
  const printed = [await issuer.line(), await issuer.line(), await issuer.line(), await issuer.line()];
  await issuer.until((advice) => advice.includes("Ctrl-C"));
  const enter = [`--target=${issuer.pid}`, "--user", "--net", "--preserve-credentials"];
  const curl = (url, ...headers) => {
    const args = [...enter, "curl", "--silent", "--globoff", url, ...headers.flatMap((header) => ["-H", header])];
    const { status, stdout } = spawnSync("nsenter", args, { env: PLAIN_ENV, encoding: "utf8" });
    assert.equal(status, 0, url);
    return stdout;
  };
  const startServer = (variables) => start(t, "nsenter", [...enter, "env", ...variables, "manual-server"]).line();
  return { printed, curl, startServer, advice: issuer.errors() };
}

function assertAccepted(curl, server, login) {
  const { idToken, evmAddress } = JSON.parse(login);
  const reply = curl(`${server}/wallets/${evmAddress}/orders`, `Authorization: Bearer ${idToken}`);
  assert.equal(reply, `the orders of ${evmAddress}`);
}

test("a server in the issuer's namespace accepts a token from the published port", { skip }, async (t) => {
  const { printed, curl, startServer, advice } = await startContainer(t, COMMAND);
  assert.deepEqual(printed, VARIABLES);
  assert.match(advice, WARNING);
  // Docker forwards the connection to the container's address, and leaves `Host` as it is.
  assertAccepted(curl, await startServer(VARIABLES), curl(`http://${ADDRESS}:7733/token`, "Host: 127.0.0.1:7733"));
});

test("the issuer still refuses other names and other sites' pages", { skip }, async (t) => {
  const { curl } = await startContainer(t, COMMAND);
  for (const headers of [[], ["Host: issuer:7733"], ["Host: localhost", "Origin: https://example.com"]]) {
    assert.equal(JSON.parse(curl(`http://${ADDRESS}:7733/token`, ...headers)).error, "forbidden");
  }
});

for (const [address, host, loopback] of [
  [ADDRESS, ADDRESS, "127.0.0.1"],
  ["::", "[::1]", "[::1]"],
]) {
  test(`bound to ${address}, the issuer warns, and prints variables that work`, { skip }, async (t) => {
    const { printed, curl, startServer, advice } = await startContainer(t, `tower-web3auth issuer --bind ${address}`);
    assert.match(advice, WARNING);
    assert.equal(printed[1], `WEB3AUTH_SOCIAL_JWKS_URL=http://${loopback}:7733/social/jwks`);
    assertAccepted(curl, await startServer(printed), curl(`http://${host}:7733/token`, "Host: localhost"));
  });
}
