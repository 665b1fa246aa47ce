// Sign and verify with a mounted keywheel Secret. Needs jose.
//
// The files are read on every call, so there is no reloading to get wrong; a Secret volume is in memory.
// To try it, run `node tokens.mjs DIR` and type `sign SUBJECT` or `verify TOKEN`.
import { readFile } from "node:fs/promises";
import { createInterface } from "node:readline";
import { SignJWT, decodeProtectedHeader, importJWK, jwtVerify } from "jose";

/** @type {(keys: string, entry: string) => Promise<any>} */
const read = async (keys, entry) => JSON.parse(await readFile(`${keys}/${entry}`, "utf8"));

/** @type {(keys: string, claims: import("jose").JWTPayload) => Promise<string>} */
async function sign(keys, claims) {
  // Key, kid and algorithm come from one file, so a rotation cannot fall between them.
  const jwk = await read(keys, "current.jwk");
  const iat = Math.floor(Date.now() / 1000);
  return new SignJWT({ ...claims, iat, exp: iat + (await read(keys, "ttl")) })
    .setProtectedHeader({ alg: jwk.alg, kid: jwk.kid, typ: "JWT" })
    .sign(await importJWK(jwk));
}

/** @type {(keys: string, token: string) => Promise<import("jose").JWTPayload>} */
async function verify(keys, token) {
  const { kid } = decodeProtectedHeader(token);
  // createLocalJWKSet would do this, but it takes no HMAC keys.
  /** @type {{ keys: (import("jose").JWK & { alg: string })[] }} */
  const jwks = await read(keys, "jwks.json");
  const jwk = jwks.keys.find((key) => key.kid === kid);
  if (!jwk) throw new Error("unknown key");
  // The algorithm is the key's, never the token's.
  const { payload } = await jwtVerify(token, await importJWK(jwk), { algorithms: [jwk.alg], requiredClaims: ["exp"] });
  // Such a token was issued for something else. If your own tokens have an aud, give jwtVerify `audience` instead.
  if (payload.aud !== undefined) throw new Error("unexpected aud");
  return payload;
}

const directory = process.argv[2];
for await (const line of createInterface({ input: process.stdin })) {
  const [verb, text] = line.split(" ");
  try {
    console.log("ok", verb === "sign" ? await sign(directory, { sub: text }) : (await verify(directory, text)).sub);
  } catch (error) {
    console.log("error", String(error));
  }
}
