/**
 * Tells Bun's HTTP and HTTPS servers from Node's. They accept and read in native code, and only look like servers of
 * `node:net`: they cannot leave a connection unread, nor close their port without their idle connections.
 */
import * as Http from "node:http"
import * as Https from "node:https"
import * as Net from "node:net"

export const hasNativeHttp: boolean = !(Http.Server.prototype instanceof Net.Server)

/** The HTTPS server does pass for a `net.Server`, whose methods do nothing to it. */
export const isNative = (server: object): boolean =>
  hasNativeHttp && (server instanceof Http.Server || server instanceof Https.Server)
