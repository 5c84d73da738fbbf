// A relay in front of PostgreSQL, whose connections can go silent without closing, as in a failover.

import { once } from "node:events";
import { connect, createServer } from "node:net";

// sqlx's ping is a Sync message on its own.
const PING = Buffer.from("S\0\0\0\x04");

export async function startRelay(t, url) {
  const links = [];
  const server = createServer({ noDelay: true }, (app) => {
    const database = connect({ host: "127.0.0.1", port: new URL(url).port, noDelay: true });
    const link = { app, database, state: "live", listens: false, sent: 0 };
    links.push(link);
    app.on("data", (bytes) => {
      if (link.state === "doomed" && bytes.equals(PING) && link.hasQueried) link.state = "silent";
      link.hasQueried = !bytes.equals(PING);
      link.listens ||= bytes.includes('LISTEN "');
      link.sent++;
      if (link.state !== "silent") database.write(bytes);
    });
    database.on("data", (bytes) => link.state === "silent" || app.write(bytes));
    app.on("error", () => {}).on("close", () => database.destroy());
    database.on("error", () => {}).on("close", () => link.state === "silent" || app.end());
  }).listen(0, "127.0.0.1");
  await once(server, "listening");
  t.after(() => {
    server.close();
    for (const link of links) link.app.destroy();
  });
  const open = () => links.filter((link) => !link.app.closed);
  const mark = (state) => open().forEach((link) => (link.state = state));
  return {
    url: Object.assign(new URL(url), { port: server.address().port }).href,
    // The connections that the app's pool holds.
    pooled: () => open().filter((link) => !link.listens),
    // These leave new connections alone.
    silence: () => mark("silent"),
    silenceAfterNextQuery: () => mark("doomed"),
  };
}
