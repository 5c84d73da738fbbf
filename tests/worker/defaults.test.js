// What the layers promise with no option set holds on a Worker too.

import assert from "node:assert/strict";
import { once } from "node:events";
import { text } from "node:stream/consumers";
import { test } from "node:test";
import { mint, startExample } from "./example-support.js";
import { bearer, path } from "./support.js";
import { built } from "./workerd.js";

const start = (t) => startExample(t, { APP_ORIGIN: "https://app.test" }, { modules: built(path("entry/build")) });
const headers = bearer(await mint());

test("a ban ends an event stream, and fails an upload and NDJSON, within the default period", { timeout: 90_000 }, async (t) => {
  const worker = await start(t);
  const upload = worker.begin("/defaults/upload", { method: "POST", headers });
  const uploaded = once(upload, "response");
  upload.write("half");
  const open = (type) => fetch(`${worker.url}/defaults/stream/${type}`, { headers });
  const [events, lines] = [await open("text/event-stream"), await open("application/x-ndjson")];
  assert.deepEqual([events.status, lines.status], [200, 200]);
  await worker.send("/defaults/ban");
  const [heard, [refusal]] = await Promise.all([events.text(), uploaded, assert.rejects(lines.text(), /terminated/)]);
  assert.match(heard, /^(data: 1\n\n)*$/);
  assert.equal(refusal.statusCode, 400);
  assert.match(await text(refusal), /forbidden/);
});

test("a reply is private and has one Vary line, even if it says must-revalidate", async (t) => {
  const worker = await start(t);
  for (const [target, caching, vary] of [
    ["plain", "private", "Authorization"],
    ["revalidated", "private, max-age=60, must-revalidate", "Accept, Authorization"],
    ["stream/application/x-ndjson", "private", "Authorization"],
  ]) {
    const [response] = await once(worker.begin(`/defaults/${target}`, { headers }).end(), "response");
    response.destroy();
    assert.deepEqual([response.headersDistinct["cache-control"], response.headersDistinct.vary], [[caching], [vary]]);
  }
});
