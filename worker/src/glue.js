// Each call from WebAssembly into the runtime is slow, and so is each text that crosses. So these do a
// request's share of that work in one call.

/**
 * The method, the URL, and each header's name and value, on lines of their own. None can hold a line break.
 * @param {Request} request
 */
export function headOf(request) {
  let lines = `${request.method}\n${request.url}`;
  request.headers.forEach((value, name) => (lines += `\n${name}\n${value}`));
  return lines;
}

/**
 * @param {number} status
 * @param {string} lines Each header's name and value, each with a line break after it.
 * @param {Uint8Array} body A view of WebAssembly's memory, which is why it is copied.
 */
export function reply(status, lines, body) {
  /** @type {[string, string][]} */
  const headers = [];
  const parts = lines.split("\n");
  for (let at = 0; at + 1 < parts.length; at += 2) headers.push([parts[at], parts[at + 1]]);
  return new Response(body.slice(), { status, headers });
}

/** @param {Record<string, unknown>} env */
export function bindingsOf(env) {
  return Object.entries(env);
}

/**
 * @param {Record<string, unknown>} env
 * @param {[string, unknown][]} bindings
 */
export function hasBindings(env, bindings) {
  return Object.keys(env).length === bindings.length && bindings.every(([name, value]) => env[name] === value);
}
