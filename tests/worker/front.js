// Put in front of a Rust Worker, this stands in for what Cloudflare's network does around one.
// `/front/deploy` changes the bindings and keeps the instance, `/front/memory` gives its size, and
// `/front/scheduled` runs its scheduled event.

let memory;
WebAssembly.Instance = class extends WebAssembly.Instance {
  constructor(...parts) {
    super(...parts);
    memory = this.exports.memory;
  }
};
const print = console.log;
for (const level of ["error", "warn", "info", "debug"]) console[level] = (...parts) => print(`console.${level}:`, ...parts);

const built = await import("./index.js");
export const { Checker = class {}, Club = class {} } = built;

let deployed = {};
export default {
  async fetch(request, env, context) {
    const { pathname } = new URL(request.url);
    if (pathname === "/front/memory") return Response.json(memory.buffer.byteLength);
    if (pathname === "/front/deploy") {
      const { variables, aliases } = await request.json();
      deployed = { ...variables, ...Object.fromEntries(Object.entries(aliases).map(([name, other]) => [name, env[other]])) };
      return new Response();
    }
    const worker = new built.default(context, { ...env, ...deployed });
    if (pathname === "/front/scheduled") return worker.scheduled({ cron: "* * * * *", type: "scheduled", scheduledTime: 0 }).then(() => new Response());
    const incoming = new Request(request, { cf: { colo: "GVA", httpProtocol: "HTTP/2" } });
    return worker.fetch(incoming);
  },
};
