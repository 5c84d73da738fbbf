// The nginx text of docs/going-live.md on loopback, in front of a stand-in for the vendor.

import { execFileSync } from "node:child_process";
import { createSocket } from "node:dgram";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer } from "node:https";
import { join } from "node:path";
import { freePort, nginxArguments } from "./nginx.js";
import { adapt, blocks, scratch, start } from "./support.js";

const VENDOR_URLS = {
  SOCIAL: "https://api-auth.web3auth.io/jwks",
  EXTERNAL: "https://authjs.web3auth.io/jwks",
  UNIFIED: "https://api.web3auth.io/citadel-service/.well-known/jwks.json",
};
const VENDOR_HOSTS = Object.values(VENDOR_URLS).map((url) => new URL(url).host);

// Without `signer`, it signs itself.
function certificate(cwd, name, { signer, names }) {
  const args = `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 30 -subj /CN=${name}`.split(" ");
  args.push("-keyout", `${name}.key`, "-out", `${name}.crt`);
  if (signer) args.push("-CA", `${signer}.crt`, "-CAkey", `${signer}.key`);
  if (names) args.push("-addext", `subjectAltName=${names}`, "-addext", "basicConstraints=CA:FALSE");
  execFileSync("openssl", args, { cwd, stdio: "pipe" });
  return { key: readFileSync(join(cwd, `${name}.key`)), cert: readFileSync(join(cwd, `${name}.crt`)) };
}

// It serves `issuer`'s keys, with headers that would make a cache keep them too long or not at all.
async function startVendor(t, folder, issuer) {
  const names = VENDOR_HOSTS.map((host) => `DNS:${host}`).join();
  const chain = ["middle", "lower"].map((name, i) => certificate(folder, name, { signer: ["root", "middle"][i] }).cert);
  const real = certificate(folder, "vendor", { signer: "lower", names });
  const vendor = { issuer, outage: undefined, fetches: 0 };
  const tls = { key: real.key, cert: Buffer.concat([real.cert, ...chain.reverse()]) };
  const server = createServer(tls, async (request, response) => {
    vendor.fetches++;
    if (vendor.outage) return vendor.outage(response);
    const url = `https://${request.headers.host}${request.url}`;
    const name = Object.keys(VENDOR_URLS).find((name) => VENDOR_URLS[name] === url);
    // Node does not report the server name of a resumed session.
    const isNamed = request.socket.isSessionReused() || request.socket.servername === request.headers.host;
    if (!name || !isNamed) return response.writeHead(421).end();
    // A caller's header, such as one that asks for gzip, could spoil the copy for the others.
    if (request.headers["accept-encoding"]) return response.writeHead(406).end();
    const keys = await (await fetch(vendor.issuer.env[`WEB3AUTH_${name}_JWKS_URL`])).text();
    const cacheControl = name === "SOCIAL" ? "no-store" : "max-age=31536000, stale-if-error=31536000";
    response.writeHead(200, { "cache-control": cacheControl, "set-cookie": "a=b", vary: "*" }).end(keys);
  }).listen(0, "127.0.0.1");
  await once(server, "listening");
  t.after(() => server.close().closeAllConnections());
  vendor.port = server.address().port;
  vendor.impersonate = (how) => server.setSecureContext(certificate(folder, "impostor", { names, ...how }));
  return vendor;
}

async function startSilentResolver(t) {
  const socket = createSocket("udp4").bind(0, "127.0.0.1");
  await once(socket, "listening");
  t.after(() => socket.close());
  return `127.0.0.1:${socket.address().port}`;
}

export async function startMirror(t, issuer) {
  let nginx;
  // Registered first, so that it stops before its folder goes.
  t.after(() => nginx?.stop());
  const folder = scratch(t);
  certificate(folder, "root", {});
  certificate(folder, "keys", { signer: "root", names: "IP:127.0.0.1" });
  const [vendor, port] = [await startVendor(t, folder, issuer), await freePort()];
  const recipe = adapt(blocks("docs/going-live.md", "nginx")[0], {
    "listen 443": `listen 127.0.0.1:${port}`,
    "127.0.0.53": await startSilentResolver(t),
    "/var/cache": folder,
    "/etc/nginx": folder,
    "/etc/ssl/certs/ca-certificates.crt": join(folder, "root.crt"),
  });

  // nginx looks a host up among its upstreams first, and then asks the resolver.
  const restart = async ({ hoursLater = 0, namesResolve = true } = {}) => {
    await nginx?.stop();
    const upstreams = VENDOR_HOSTS.map((host) => `upstream ${host} { server 127.0.0.1:${vendor.port}; }`);
    const http = [...(namesResolve ? upstreams : []), recipe].join("\n");
    nginx = start(t, "faketime", ["-f", `+${hoursLater}h`, "nginx", ...nginxArguments(folder, http)]);
    await nginx.until((log) => log.includes("start worker process"));
  };
  await restart();

  const env = { WEB3AUTH_CLIENT_ID: issuer.env.WEB3AUTH_CLIENT_ID, SSL_CERT_FILE: join(folder, "root.crt") };
  for (const name of Object.keys(VENDOR_URLS)) {
    env[`WEB3AUTH_${name}_JWKS_URL`] = `https://127.0.0.1:${port}/${name.toLowerCase()}`;
  }
  return { vendor, env, restart };
}
