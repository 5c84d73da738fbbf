// The room of examples/worker-guide, in a Durable Object on workerd. The drills run together, since
// most of their time goes in waiting for a period to pass.

import assert from "node:assert/strict";
import { describe } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { FORBIDDEN, PERIOD, SEATS, UNAVAILABLE, drill, fail, gate, sleepUntil } from "./room.js";
import { CLIENT_ID, launchChromium, newKey, serve, times, until } from "./support.js";

describe("a room", { concurrency: 12 }, () => {
  drill("hibernates without a query, and on waking closes a banned member before it hears anything", async ({ db, join, wakings }) => {
    const [alice, bob, carol] = await times(3, () => join());
    alice.say("before");
    await Promise.all([bob, carol].map((member) => member.hears("before")));
    const queries = db.queries.length;
    await sleep(PERIOD + 4000);
    bob.ban();
    await sleep(PERIOD);
    assert.deepEqual([db.queries.length, wakings(), bob.ending], [queries, 1, undefined]);

    alice.say("after");
    await carol.hears("before", "after");
    assert.deepEqual([await bob.closed(), bob.heard], [FORBIDDEN, ["before"]]);
    carol.say("reply");
    await alice.hears("reply");
    assert.deepEqual([db.queries.length, wakings()], [queries + 3, 2]);
  });

  drill("never reads a closed socket again, even after hibernating, if its client ignores the close", async ({ db, join, wakings }) => {
    const [alice, bob, carol] = await times(3, () => join());
    // It reads nothing, so it never answers the room's closing frame.
    bob.socket.pause();
    bob.ban();
    await sleep(PERIOD);
    bob.say("banned");
    alice.say("first");
    await carol.hears("first");
    db.sql("UPDATE accounts SET is_banned = FALSE");
    const awake = wakings();
    await sleep(PERIOD + 4000);
    bob.say(bob.token);
    bob.say("closed");
    await sleep(500);
    alice.say("second");
    await carol.hears("first", "second");
    bob.socket.resume();
    assert.deepEqual([await bob.closed(), bob.heard, wakings()], [FORBIDDEN, [], awake + 1]);
  });

  drill("passes on nothing from a member who is banned or has logged out", async ({ ask, join }) => {
    const [alice, bob, banned, leaver] = await times(4, () => join());
    banned.ban();
    assert.equal((await ask(leaver.token, "/logout-everywhere", "POST")).status, 200);
    await sleep(PERIOD);
    for (const member of [banned, leaver]) member.say("from the dead");
    assert.deepEqual([await banned.closed(), await leaver.closed()], [FORBIDDEN, [1008, "revoked_token"]]);
    alice.say("last");
    await bob.hears("last");
    assert.deepEqual([alice.heard, banned.heard, leaver.heard], [[], [], []]);
  });

  drill(
    "ends a login when its token expires or grows too old, within the period",
    async ({ user, join }) => {
      const [alice, bob] = await times(2, () => join());
      const end = Math.ceil(Date.now() / 1000) + 6;
      const [expiring, aging] = await Promise.all([user({}, end), user({ iat: end - 600 })].map(async (token) => join(await token)));
      alice.say("in time");
      await Promise.all([expiring, aging].map((member) => member.hears("in time")));
      await sleepUntil(end * 1000 + 50);
      expiring.say("too late");
      alice.say("last");
      await bob.hears("in time", "last");
      for (const member of [expiring, aging]) assert.deepEqual([await member.closed(), member.heard], [[1008, "expired_token"], ["in time"]]);
    },
    { settings: (key) => ({ ...key.env, WEB3AUTH_MAX_TOKEN_AGE: "10m" }) },
  );

  for (const place of ["a request", "the room"]) {
    drill(
      `checks its sockets after a panic in ${place} has replaced the instance`,
      async ({ app, ask, connect, join }) => {
        const [alice, bob, carol] = await times(3, () => join());
        alice.say("before");
        await carol.hears("before");
        const silent = await connect();
        await fetch(`${app.url}/panic-at-next-query`);
        const victim = await connect();
        if (place === "the room") victim.say(alice.token);
        else assert.equal((await ask(alice.token)).status, 500);
        await until("it panics", () => /panicked/.test(app.log()));
        bob.ban();
        if (place === "the room") victim.say("from a login that was never checked");
        assert.deepEqual(await silent.closed(), [1008, "missing_token"]);
        assert.equal((await victim.closed())[0], 1008);
        await sleepUntil(bob.joinedAt + PERIOD);
        alice.say("after");
        await carol.hears("before", "after");
        assert.deepEqual([await bob.closed(), bob.heard, victim.heard], [FORBIDDEN, ["before"], []]);
        assert.match(app.log(), /Reinitializing Wasm/);
      },
      { mayPanic: true },
    );
  }

  for (const [fault, before, cause] of [["fails", fail, /D1 is down/], ["is silent", gate().wait, /no answer in 2s/]]) {
    drill(`closes a sender once D1 ${fault} for two periods, passes nothing on, and lets it come back`, async ({ app, db, connect, join }) => {
      const [alice, bob] = await times(2, () => join());
      await sleep(PERIOD);
      db.before = before;
      const began = Date.now();
      alice.say("unchecked");
      const newcomer = await connect();
      newcomer.say(alice.token);
      assert.deepEqual([await newcomer.closed(), newcomer.greeting], [UNAVAILABLE, undefined]);
      await until("the sender is closed", () => alice.ending, 40);
      const periods = (Date.now() - began) / PERIOD;
      assert.ok(periods >= 2 && periods < 3.3, `it took ${periods} periods`);
      assert.deepEqual([alice.ending, bob.heard, bob.ending], [UNAVAILABLE, [], undefined]);
      assert.match(app.log(), cause);
      db.before = () => {};
      (await join(alice.token)).say("back");
      await bob.hears("back");
    });
  }

  drill("serves the members whose checks still hold while D1 fails, and keeps their texts for the others", async ({ db, join }) => {
    const stale = await join();
    await sleep(PERIOD - 3000);
    const [alice, bob] = await times(2, () => join());
    await sleepUntil(stale.joinedAt + PERIOD);
    db.before = fail;
    alice.say("checked");
    await bob.hears("checked");
    await sleep(500);
    await stale.hears();
    db.before = () => {};
    await stale.hears("checked");
  });

  drill("writes to nobody whose check or token runs out while another is checked", async ({ db, user, join }) => {
    const alice = await join();
    // One member's check and another's token run out at `end`, while Alice's check waits for D1.
    const end = Math.ceil((alice.joinedAt + PERIOD + 2000) / 1000) * 1000;
    await sleepUntil(end - PERIOD);
    const [banned, expiring, bob] = await Promise.all([join(), join(await user({}, end / 1000)), join()]);
    banned.ban();
    db.after = () => sleepUntil(end + 300);
    await sleepUntil(end - 700);
    alice.say("late");
    await bob.hears("late");
    assert.deepEqual([await banned.closed(), await expiring.closed()], [FORBIDDEN, [1008, "expired_token"]]);
    assert.deepEqual([banned.heard, expiring.heard], [[], []]);
  });

  drill("keeps the order of texts that arrive during a check, and checks each member once", async ({ db, join, sayAndVanish }) => {
    const [alice, bob, carol] = await times(3, () => join());
    await sleep(PERIOD);
    const queries = db.queries.length;
    // Each answer overtakes the one before it.
    db.after = (query) => sleep(Math.max(0, 600 - 100 * (db.queries.indexOf(query) - queries)));
    const texts = Array.from({ length: 50 }, (_, index) => `${index}`);
    await sayAndVanish(alice, ...texts);
    await Promise.all([bob, carol].map((member) => member.hears(...texts)));
    assert.equal(db.queries.length, queries + 3);
  });

  drill("checks a sender that hangs up while its text waits for its turn", async ({ db, user, connect, join, sayAndVanish }) => {
    const [alice, banned] = await times(2, () => join());
    banned.ban();
    await sleep(PERIOD);
    const [slow, newcomer, tokens] = [await connect(), await connect(), await times(2, () => user())];
    const queries = db.queries.length;
    db.after = () => sleep(700);
    slow.say(tokens[0]);
    await until("the room is busy", () => db.queries.length > queries);
    await sayAndVanish(banned, "banned");
    await sayAndVanish(newcomer, tokens[1], "goodbye");
    await alice.hears("goodbye");
  });

  drill("closes each socket that shows no token within ten seconds, and tells it nothing", async ({ connect, join }) => {
    const [alice, bob] = await times(2, () => join());
    // A later socket must not put off an earlier one's end.
    const lurk = async (index) => {
      await sleep(index * 3000);
      const [client, began] = [await connect(), Date.now()];
      alice.say("secret");
      assert.deepEqual([await client.closed(), client.heard], [[1008, "missing_token"], []]);
      assert.ok(Date.now() - began > 5000 && Date.now() - began < 10_000, `it took ${Date.now() - began} ms`);
    };
    await times(3, lurk);
    await bob.hears("secret", "secret", "secret");
  });

  drill(
    "closes a socket in time while the key server is slow, and a late answer does not bring it back",
    async ({ connect, user }) => {
      const [first, second] = await times(2, () => connect());
      const began = Date.now();
      await sleep(5000);
      first.say(await user());
      first.say("unchecked");
      second.say(await user());
      // It reads nothing, so it never answers the room's closing frame.
      first.socket.pause();
      assert.deepEqual(await second.closed(), UNAVAILABLE);
      assert.ok(Date.now() - began < 10_000);
      const listener = await connect();
      listener.say(await user());
      await sleepUntil(began + 11_500);
      listener.say("for members");
      first.say("closed");
      await sleep(1000);
      first.socket.resume();
      assert.deepEqual([await first.closed(), first.heard], [UNAVAILABLE, []]);
      await listener.hears();
    },
    {
      async settings(key, t) {
        const url = await serve(t, (_, response) => setTimeout(() => response.end(JSON.stringify({ keys: [key.jwk] })), 4000));
        return { WEB3AUTH_CLIENT_ID: CLIENT_ID, WEB3AUTH_ISSUERS: "social", WEB3AUTH_SOCIAL_JWKS_URL: url };
      },
    },
  );

  drill("seats twenty within one event's 50 queries, and frees the seats of silent sockets and ended logins", async ({ db, user, connect, join }) => {
    const silent = await connect();
    await sleep(10);
    const [tokens, members] = [await times(SEATS, () => user()), await times(SEATS, () => connect())];
    assert.deepEqual(await silent.closed(), [1013, "room_full"]);
    // One after another, these logins would take eight seconds.
    db.after = () => sleep(200);
    members.forEach((member, index) => member.say(tokens[index]));
    await Promise.all(members.map((member) => member.admitted()));
    members[0].say("full");
    await Promise.all(members.slice(1).map((member) => member.hears("full")));
    assert.deepEqual(await (await connect()).closed(), [1013, "room_full"]);

    db.sql("UPDATE accounts SET is_banned = TRUE");
    await sleep(PERIOD);
    assert.equal(db.queries.length, 2 * SEATS);
    const [alice, bob] = [await join(), await join()];
    alice.say("room again");
    await bob.hears("room again");
    for (const member of members) assert.deepEqual(await member.closed(), FORBIDDEN);
  });

  drill("passes texts as they are, to the other members of the same room alone", async ({ db, join }) => {
    const [alice, bob, carol, dave] = [await join(), await join(), await join(undefined, "Hall"), await join(undefined, "Hall")];
    const queries = db.queries.length;
    const texts = ["", "<b>'; DROP TABLE accounts", "Genève \u{1f600}", "x".repeat(8000)];
    for (const text of texts) alice.say(text);
    await bob.hears(...texts);
    bob.say("reply");
    await alice.hears("reply");
    carol.say("elsewhere");
    await dave.hears("elsewhere");
    assert.equal(db.queries.length, queries);
  });

  drill("holds a text until its sender's token is checked, and answers a client's close", async ({ db, user, connect, join }) => {
    const [alice, banned] = [await join(), await join(undefined, "elsewhere")];
    banned.ban();
    db.after = () => sleep(300);
    for (const [token, text] of [[banned.token, "banned"], ["undefined", "stranger"], [await user(), "member"]]) {
      const client = await connect();
      client.say(token);
      client.say(text);
      client.socket.close(1000);
      assert.notEqual((await client.closed())[0], 1006, "the room did not answer the close");
    }
    await alice.hears("member");
  });

  drill("closes a socket for a bad token or message, and names the cause", async ({ app, user, connect, join }) => {
    const [alice, bob] = await times(2, () => join());
    const firstMessages = [
      ["", 1008, "missing_token"],
      ["hello", 1008, "malformed_token"],
      [await (await newKey()).mint(), 1008, "bad_signature"],
      [await user({}, "-1s"), 1008, "expired_token"],
      [await user({ aud: "another" }), 1008, "wrong_audience"],
      ["\u0100".padEnd(7999, "x"), 1008, "malformed_token"],
      ["x".repeat(8001), 1009, "message_too_large"],
      [Buffer.from(alice.token), 1003, "not_text"],
    ];
    for (const [message, ...ending] of firstMessages) {
      const client = await connect();
      client.say(message);
      assert.deepEqual(await client.closed(), ending);
    }
    for (const [message, ...ending] of [["é".repeat(4001), 1009, "message_too_large"], [Buffer.from("x"), 1003, "not_text"]]) {
      const member = await join();
      member.say(message);
      assert.deepEqual(await member.closed(), ending);
    }
    const largeToken = await user({ padding: "x".repeat(5500) });
    assert.ok(largeToken.length > 7500);
    (await join(largeToken)).say("large");
    await bob.hears("large");

    assert.equal((await fetch(`${app.url}/rooms/hall`)).status, 400);
    await assert.rejects(connect("x".repeat(65)), /400/);
  });

  drill("goes on when a member's connection breaks", async ({ join }) => {
    const [alice, bob, gone] = await times(3, () => join());
    gone.socket._socket.resetAndDestroy();
    for (const text of ["one", "two"]) {
      alice.say(text);
      await sleep(200);
    }
    await bob.hears("one", "two");
  });
});

// Apart from the rest, since Chromium's start would take the processor from their clocks.
drill("in Chromium, a room admits a page by its token, and never by the cookie", async ({ app, join }, t) => {
  const [alice, bob] = await times(2, () => join());
  const context = await (await launchChromium(t)).newContext();
  const [own, foreign, member] = await times(3, () => context.newPage());
  await own.goto(app.url);
  await own.evaluate((token) => fetch("/login", { method: "POST", headers: { authorization: `Bearer ${token}` } }), alice.token);
  let cookie;
  const neighbour = await serve(t, (request, response) => response.end("<!doctype html>", () => (cookie ??= request.headers.cookie)));
  for (const page of [foreign, member]) await page.goto(neighbour);
  assert.equal(cookie, `__Host-web3auth=${alice.token}`, "a neighbouring origin does not carry the cookie");

  const open = (page, texts) =>
    page.evaluate(
      ([url, texts]) => {
        const [socket, heard] = [new globalThis.WebSocket(url), (globalThis.heard = [])];
        socket.onmessage = ({ data }) => heard.push(data);
        globalThis.ending = new Promise((resolve) => (socket.onclose = ({ code, reason }) => resolve([code, reason, heard])));
        return new Promise((resolve) => (socket.onopen = () => resolve(texts.forEach((text) => socket.send(text)))));
      },
      [`ws://${app.host}/rooms/hall`, texts],
    );
  await Promise.all([open(own, []), open(foreign, []), open(member, [bob.token, "from a page"])]);
  const opened = Date.now();
  await alice.hears("from a page");
  alice.say("for members");
  await member.waitForFunction("heard.length === 2");
  bob.ban();
  const stale = Date.now() + PERIOD;
  for (const page of [own, foreign]) assert.deepEqual(await page.evaluate("ending"), [1008, "missing_token", []]);
  assert.ok(Date.now() - opened < 10_000);
  await sleepUntil(stale);
  alice.say("after the ban");
  assert.deepEqual(await member.evaluate("ending"), [...FORBIDDEN, ["admitted", "for members"]]);
});
