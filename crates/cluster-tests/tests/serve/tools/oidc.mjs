// Usage: node oidc.mjs ISSUER CACHE_SECONDS. Checks each line as an ID token, knowing nothing but the issuer.
import { createInterface } from "node:readline";
import * as oidc from "openid-client";

const [issuer, seconds] = process.argv.slice(2);
const execute = [oidc.allowInsecureRequests, oidc.useIdTokenResponseType];
let config;
let expires = 0;
for await (const token of createInterface({ input: process.stdin })) {
  try {
    // The library's five minutes of key cache cannot be set, but they end with the configuration.
    if (Date.now() >= expires) {
      expires = Date.now() + seconds * 1000;
      config = await oidc.discovery(new URL(issuer), "api", undefined, undefined, { execute });
    }
    // The address at which a browser would arrive. It is parsed, and never requested.
    const callback = new URL(`http://127.0.0.1/#id_token=${token}`);
    console.log("ok", (await oidc.implicitAuthentication(config, callback, "nonce")).sub);
  } catch (error) {
    console.log("error", String(error), String(error.cause?.message));
  }
}
