// A provider with the recipe's settings and one client, which gets JWT access tokens. Its argument is the port to listen on.

import Provider from "oidc-provider";

import { settings } from "./settings.mjs";

const client = {
  client_id: "reports",
  client_secret: "test-only",
  grant_types: ["client_credentials"],
  response_types: [],
  redirect_uris: [],
};
const features = {
  clientCredentials: { enabled: true },
  devInteractions: { enabled: false },
  resourceIndicators: {
    defaultResource: () => "urn:example:api",
    getResourceServerInfo: () => ({ scope: "read", accessTokenFormat: "jwt" }),
  },
};

const provider = new Provider("https://auth.example.com", { ...settings, clients: [client], features });
provider.on("server_error", (_, error) => console.error(error));
provider.listen(Number(process.argv[2]), "127.0.0.1");
