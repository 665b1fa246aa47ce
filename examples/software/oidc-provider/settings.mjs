// Spread these into the provider's configuration: `new Provider(issuer, { ...settings, clients, adapter })`.

import { readFileSync } from "node:fs";

const jwksFile = process.env.JWKS_FILE;
if (!jwksFile) throw new Error("JWKS_FILE must name the Secret's private-jwks.json");

/** @type {{ jwks: { keys: Record<string, string>[] }, ttl: Record<string, number> }} */
export const settings = {
  jwks: JSON.parse(readFileSync(jwksFile, "utf8")),
  // These are in seconds. None may be longer than the policy's ttl.
  ttl: { IdToken: 3600, AccessToken: 3600, ClientCredentials: 3600 },
};
