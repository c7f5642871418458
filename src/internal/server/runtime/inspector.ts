/**
 * What the drain must know of a server's sockets. `privateState.ts` reads it from Node, and `publicEvents.ts` works it
 * out where that cannot be done.
 */
import type * as Http from "node:http"
import type * as Net from "node:net"

export interface Inspector {
  /** Calls `add` with the sockets that the server accepted before it was handed to us, now or as they show up. */
  readonly findEarlierSockets: (add: (socket: Net.Socket) => void) => void
  /** The socket under a TLS socket. Any other socket is its own. */
  readonly transportOf: (socket: Net.Socket) => Net.Socket
  /** False for another protocol, and once the connection has been upgraded. */
  readonly speaksHttp1: (socket: Net.Socket) => boolean
  /** The response that is being written. It stays until its last byte has been flushed. */
  readonly currentResponse: (socket: Net.Socket) => Http.ServerResponse | undefined
  /** The last request whose head has arrived, at least until it has been both read and answered. */
  readonly latestRequest: (socket: Net.Socket) => Http.IncomingMessage | undefined
  /** The HTTP/1 sockets that have received a whole request and no byte of another. It takes time in their number. */
  readonly betweenRequests: () => Pick<ReadonlySet<Net.Socket>, "has">
  /** Takes note of a new request. False if its connection will close before it could be answered. */
  readonly admit: (response: Http.ServerResponse) => boolean
  /** Puts `Connection: close` in a head that has not been sent, if `isLast` says so. */
  readonly closeIfLast: (response: Http.ServerResponse, isLast: () => boolean) => void
  /** Leaves the server as it was. */
  readonly release: () => void
}
