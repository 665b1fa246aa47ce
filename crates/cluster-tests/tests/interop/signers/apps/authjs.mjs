// An Auth.js site that signs everybody in as one user. Its argument is the port to listen on.

import { createServer } from "node:http";
import { buffer } from "node:stream/consumers";

import { Auth, setEnvDefaults } from "@auth/core";
import Credentials from "@auth/core/providers/credentials";

const config = { trustHost: true, providers: [Credentials({ authorize: () => ({ id: "1", name: "alice" }) })] };
// The packages for each framework make this call, which reads the numbered variables.
setEnvDefaults(process.env, config);

createServer(async (incoming, outgoing) => {
  const { method, headers, url } = incoming;
  const body = method === "POST" ? await buffer(incoming) : undefined;
  const response = await Auth(new Request(`http://${headers.host}${url}`, { method, headers, body }), config);
  outgoing.writeHead(response.status, [...response.headers].flat());
  outgoing.end(await response.text());
}).listen(Number(process.argv[2]), "127.0.0.1");
