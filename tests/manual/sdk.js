// A stand-in for the web SDK, with what 11.3.0 does for a social login.

import { EventEmitter } from "node:events";
import { setImmediate as pause } from "node:timers/promises";

export class StandInSdk extends EventEmitter {
  status = "ready";
  isVendorUp = true;
  tokenCalls = 0;
  logouts = 0;
  // What the next linkAccount() gives.
  linkedToken;
  idToken = null;
  #loginToken;

  // In the default mode, a login gets the token too. With `connect-only`, it does not.
  connect(token, { connectOnly = false } = {}) {
    this.#loginToken = token;
    this.idToken = connectOnly ? null : token;
    this.status = connectOnly ? "connected" : "authorized";
    this.emit("connected");
  }

  // It asks the vendor each time, and gives the login's first token however old that is.
  async getAuthTokenInfo() {
    if (!["connected", "authorizing", "authorized"].includes(this.status)) throw new Error("not connected");
    this.status = "authorizing";
    this.tokenCalls++;
    await pause();
    if (!this.isVendorUp) throw new Error("the vendor is down");
    this.status = "authorized";
    this.idToken = this.#loginToken;
    return { idToken: this.idToken };
  }

  // It throws when nobody is logged in, during a token call, and after a failed one.
  async logout() {
    if (!["connected", "authorized"].includes(this.status)) throw new Error("not connected");
    this.status = "disconnecting";
    await pause();
    this.status = "ready";
    this.idToken = null;
    this.logouts++;
    this.emit("disconnected");
  }

  async linkAccount() {
    await pause();
    this.idToken = this.linkedToken;
    return { success: true, idToken: this.idToken, linkedAccounts: [] };
  }
}
