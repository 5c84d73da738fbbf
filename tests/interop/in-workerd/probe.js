// Wraps the built Worker, so that a test can see a room wake, read the memory's size, and make the Rust code panic.

let memory;
WebAssembly.Instance = class extends WebAssembly.Instance {
  constructor(...parts) {
    super(...parts);
    memory = this.exports.memory;
  }
};
const { default: Worker, Room: Built } = await import("./index.js");

export const Room = new Proxy(Built, {
  construct(...parts) {
    console.log("probe: a room woke");
    return Reflect.construct(...parts);
  },
});

export default {
  fetch(request, env, context) {
    if (request.url.endsWith("/memory")) return Response.json(memory.buffer.byteLength);
    if (!request.url.endsWith("/panic-at-next-query")) return new Worker(context, env).fetch(request);
    // The `worker` crate unwraps what this method returns.
    const database = Object.getPrototypeOf(env.DB);
    const { prepare } = database;
    database.prepare = () => {
      database.prepare = prepare;
      throw new Error("a fault for the test");
    };
    return new Response();
  },
};
