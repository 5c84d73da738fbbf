// The room of examples/worker-guide, beside strangers and in outages.

import assert from "node:assert/strict";
import { readdirSync, statSync } from "node:fs";
import { describe } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { FORBIDDEN, PERIOD, SEATS, drill, fail, gate, sleepUntil } from "./room.js";
import { CLIENT_ID, newKey, serve, times, until } from "./support.js";

const TOO_MANY = [1013, "too_many_messages"];
const numbers = (count) => Array.from({ length: count }, (_, index) => `${index}`);
const allHear = (members, ...texts) => Promise.all(members.map((member) => member.hears(...texts)));

// Makes each query take `delay`, and counts how many are open at once.
function slowDown(db, delay) {
  const open = { now: 0, most: 0 };
  db.before = () => void (open.most = Math.max(open.most, ++open.now));
  db.after = () => sleep(delay).then(() => open.now--);
  return open;
}

// The key server answers its first fetch alone, which is enough for the members.
let hangingFetches = 0;
const hangingKeys = {
  async settings(key, t) {
    let fetches = 0;
    const url = await serve(t, (_, response) => (fetches++ ? hangingFetches++ : response.end(JSON.stringify({ keys: [key.jwk] }))));
    return { WEB3AUTH_CLIENT_ID: CLIENT_ID, WEB3AUTH_ISSUERS: "social", WEB3AUTH_SOCIAL_JWKS_URL: url };
  },
};

describe("a room in trouble", { concurrency: true }, () => {
  for (const outage of [400, 2 * PERIOD - 1500]) {
    drill(`closes nobody when D1 is down for ${outage} ms as the checks run out, and loses no text`, async ({ db, connect, join }) => {
      const [alice, ...others] = await times(SEATS, () => join());
      await sleep(PERIOD);
      const [end, queries] = [Date.now() + outage, db.queries.length];
      db.before = () => Date.now() < end && fail();
      await connect();
      for (const text of ["one", "two"]) alice.say(text);
      await sleepUntil(end - 200);
      if (Date.now() < end) assert.deepEqual(others.flatMap(({ heard }) => heard), []);
      await allHear(others, "one", "two");
      await alice.hears();
      assert.ok(db.queries.length - queries <= 50, `it made ${db.queries.length - queries} queries`);
    });
  }

  drill("delivers the texts of a member who has left during an outage", async ({ db, join, sayAndVanish }) => {
    const [alice, bob] = await times(2, () => join());
    await sleep(PERIOD);
    db.before = fail;
    await sayAndVanish(alice, ...numbers(50));
    // Long enough for a room with no work left to hibernate.
    await sleep(PERIOD + 3000);
    db.before = () => {};
    await bob.hears(...numbers(50));
  });

  drill("makes one query for each member when their tokens expire a second apart and D1 is slow", async ({ db, user, join }) => {
    const first = Math.ceil((Date.now() + PERIOD) / 1000) + 8;
    const [alice, bob] = await times(2, () => join());
    const expiring = await times(SEATS - 2, async (index) => join(await user({}, first + index)));
    await sleepUntil(Math.max(Date.now() + PERIOD, first * 1000 - 500));
    const [open, queries] = [slowDown(db, 1100), db.queries.length];
    alice.say("once");
    await until("all have it, or are closed", () => [bob, ...expiring].every(({ heard, ending }) => heard.length > 0 || ending), 40);
    await bob.hears("once");
    assert.ok(db.queries.length - queries <= SEATS, `it made ${db.queries.length - queries} queries`);
    assert.ok(open.most <= 6, `${open.most} queries were open at once`);
  });

  drill("closes a socket whose waiting texts pass the bounds, and only that one", async ({ db, user, connect, join }) => {
    const [alice, bob, chatty, wordy] = await times(4, () => join());
    await sleep(PERIOD);
    db.before = gate().wait;
    const [stranger, largeStranger] = await times(2, () => connect());
    for (const newcomer of [stranger, largeStranger]) newcomer.say(await user());
    for (const client of [chatty, stranger]) numbers(257).forEach(client.say);
    for (const [client, count] of [[wordy, 33], [largeStranger, 9]]) Array(count).fill("x".repeat(8000)).forEach(client.say);
    numbers(256).forEach(alice.say);
    for (const client of [chatty, wordy, stranger, largeStranger]) assert.deepEqual(await client.closed(), TOO_MANY);
    db.before = () => {};
    await bob.hears(...numbers(256));
  });

  drill("holds back a member whose texts would overfill the outbox of one that cannot be checked", async ({ db, join }) => {
    const stale = await join();
    await sleep(PERIOD - 2000);
    const [flooder, bob] = await times(2, () => join());
    await sleepUntil(stale.joinedAt + PERIOD);
    db.before = fail;
    numbers(1500).forEach(flooder.say);
    assert.deepEqual(await flooder.closed(), TOO_MANY);
    db.before = () => {};
    await allHear([stale, bob], ...numbers(256));
  });

  drill(
    "passes texts, rechecks members and admits users while forged tokens wait for a key server that hangs",
    async ({ connect, join }) => {
      const [alice, bob] = await times(2, () => join());
      await sleep(PERIOD);
      const before = hangingFetches;
      const forgers = await times(4, () => connect());
      for (const forger of forgers) forger.say(await (await newKey()).mint());
      await until("the keys are asked for", () => hangingFetches > before);
      alice.say("meanwhile");
      await Promise.all([bob.hears("meanwhile"), join()]);
      assert.deepEqual(forgers.filter(({ ending }) => ending), []);
    },
    hangingKeys,
  );

  drill("leaves nothing stored for a room that is empty again", async ({ app, connect, join }) => {
    const [silent, refused, member] = [await connect("a"), await connect("b"), await join(undefined, "c")];
    refused.say("no token");
    member.socket.close();
    await Promise.all([silent, refused, member].map((client) => client.closed()));
    // Only once a room has left memory does its file show all that it holds.
    await sleep(PERIOD + 4000);
    const files = readdirSync(app.storage, { recursive: true }).filter((name) => /[\da-f]{64}\.sqlite(-wal)?$/.test(name));
    // workerd makes a file for every object. With no table in it, that has one page.
    assert.ok(files.length >= 3);
    assert.deepEqual(files.filter((name) => statSync(`${app.storage}/${name}`).size > 4096), []);
  });
});

// Apart from the rest, since these would take the processor from their clocks.
describe("a room under a flood", { concurrency: true }, () => {
  drill("passes texts while a banned user's 400 logins wait, and checks only three of those at once", async ({ db, connect, join, sayAndVanish }) => {
    const [alice, bob, banned] = [await join(), await join(), await join(undefined, "elsewhere")];
    banned.ban();
    const isOfBanned = ({ params }) => params[0] === banned.account;
    // The members' text must not need any of these answers, so none comes until it has been heard.
    const [answers, waiting] = [gate(), new Set()];
    db.after = (query) => isOfBanned(query) && waiting.add(Object.assign(query, { at: Date.now() })) && answers.wait();
    for (let round = 0; round < 40; round += 1) await times(10, async () => sayAndVanish(await connect(), banned.token, "spam"));
    const began = Date.now();
    alice.say("through");
    await bob.hears("through");
    assert.ok(Date.now() - began < 5000);
    // The app gives a query up after two seconds, and only then may the next begin.
    const starts = [...waiting].map(({ at }) => at);
    assert.ok(starts.length > 0 && starts.slice(3).every((at, index) => at - starts[index] > 1000), `${starts}`);
    answers.open();
    await join();
  });

  drill("does not copy a text or a binary message of 31 MiB into its memory", async ({ app, connect, join }) => {
    const memory = async () => (await fetch(`${app.url}/memory`)).json();
    const [member, before] = [await join(), await memory()];
    const [text, length] = [await connect(), 31 * 2 ** 20];
    text.say("é".padEnd(length, "x"));
    assert.deepEqual(await text.closed(), [1009, "message_too_large"]);
    member.say(Buffer.alloc(length));
    assert.deepEqual(await member.closed(), [1003, "not_text"]);
    assert.ok((await memory()) - before < 2 ** 20, `it grew by ${(await memory()) - before} bytes`);
  });

  drill("refuses handshakes while 200 closed sockets have not answered, and keeps its members", async ({ connect, join }) => {
    const [alice, bob] = await times(2, () => join());
    const deaf = [];
    const fill = async () => {
      while (deaf.length < 300) {
        deaf.push(await connect());
        deaf.at(-1).socket.pause();
        deaf.at(-1).say("no token");
      }
    };
    await assert.rejects(fill, /503/);
    assert.equal(deaf.length, 200 + SEATS - 2);
    alice.say("still here");
    await bob.hears("still here");
    for (const { socket } of deaf) socket.terminate();
    await until("there is room again", () => connect().catch(() => {}));
  });

  drill(
    "loses no member's text, and tells nobody else any, with an outage, a ban and strangers of every kind together",
    async ({ db, user, connect, join, sayAndVanish }) => {
      const [members, banned] = [await times(6, () => join()), await join()];
      const forged = await (await newKey()).mint();
      banned.ban();
      await sleep(PERIOD);
      const end = Date.now() + 4000;
      db.before = () => Date.now() < end && fail();
      db.after = () => sleep(50);
      const strangers = [];
      const pests = [
        () => {},
        (client) => client.say(forged),
        (client) => sayAndVanish(client, banned.token, "spam"),
        (client) => [banned.token, ...numbers(300)].forEach(client.say),
        (client) => client.say("é".padEnd(2 ** 20, "x")),
        (client) => (client.socket.pause(), client.say("no token")),
      ];
      banned.say("from the banned");
      for (const round of numbers(12)) {
        members.forEach((member, index) => member.say(`${index}:${round}`));
        for (const pest of pests) await pest(strangers[strangers.push(await connect()) - 1]);
        await sleep(500);
      }
      await until("all is heard", () => members.every(({ heard, ending }) => heard.length >= 5 * 12 || ending), 40);
      for (const [own, { heard, ending }] of members.entries()) {
        const from = (index) => heard.filter((text) => text.startsWith(`${index}:`));
        const expected = members.map((_, index) => (index === own ? [] : numbers(12).map((round) => `${index}:${round}`)));
        assert.deepEqual([members.map((_, index) => from(index)), heard.length, ending], [expected, 5 * 12, undefined]);
      }
      assert.deepEqual([await banned.closed(), banned.heard], [FORBIDDEN, []]);
      assert.deepEqual(strangers.filter(({ greeting }) => greeting !== undefined), []);
      await join(await user());
    },
    hangingKeys,
  );
});
