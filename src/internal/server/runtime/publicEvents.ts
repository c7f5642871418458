/**
 * Works out what each socket is in the middle of from a server's public events, for a runtime whose private state is
 * not Node's. It costs two listeners on every request.
 */
import { constVoid } from "effect/Function"
import * as Http from "node:http"
import * as Https from "node:https"
import type * as Net from "node:net"
import * as Tls from "node:tls"
import type { Inspector } from "./inspector.ts"
import { intercept, requestEvents, upgradeEvents } from "./intercept.ts"

interface Exchanges {
  /** The responses that have not been flushed, in the order of their requests. */
  readonly open: Set<Http.ServerResponse>
  latest: Http.ServerResponse
  /** The socket's `bytesRead` when the latest request was last known to be all that had arrived. */
  readUpTo: number
}

const peerOf = ({ remoteAddress, remotePort }: Net.Socket): string => `${remoteAddress} ${remotePort}`

export const inspect = (server: Net.Server): Inspector => {
  const secure = server instanceof Tls.Server
  const mayBeHttp1 = server instanceof Http.Server || server instanceof Https.Server || "updateSettings" in server
  const exchangesOf = new WeakMap<Net.Socket, Exchanges>()
  const upgraded = new WeakSet<Net.Socket>()
  const transportsByPeer = new Map<string, Net.Socket>()
  /** The responses on which we have set `Connection: close`. */
  const closing = new WeakSet<Http.ServerResponse>()
  let onRequestSocket: (socket: Net.Socket) => void = constVoid

  /** The runtime answers nothing after a head that says `close`, so that moves on to the request behind while it can. */
  const makeRoomBehind = (response: Http.ServerResponse): boolean => {
    if (!closing.has(response)) return true
    if (response.headersSent) return response.getHeader("connection") !== "close"
    response.removeHeader("connection")
    return true
  }

  const admit: Inspector["admit"] = (response) => {
    const { socket } = response.req
    const known = exchangesOf.get(socket)
    if (known?.open.has(response)) return true
    if (socket.writableEnded || (known !== undefined && !makeRoomBehind(known.latest))) return false
    const exchanges = known ?? { open: new Set(), latest: response, readUpTo: 0 }
    const noteRead = () => {
      if (exchanges.latest === response) exchanges.readUpTo = socket.bytesRead
    }
    exchanges.latest = response
    exchanges.open.add(response)
    noteRead()
    // A body comes after its head. Without one, whatever arrives from here on belongs to the next request.
    const { headers } = response.req
    if ("transfer-encoding" in headers || Number(headers["content-length"]) > 0) response.req.on("end", noteRead)
    response.on("close", () => exchanges.open.delete(response))
    if (known === undefined) {
      exchangesOf.set(socket, exchanges)
      onRequestSocket(socket)
    }
    return true
  }

  const addTransport = (transport: Net.Socket) => {
    // The clients of a Unix socket cannot be told apart.
    if (transport.remotePort === undefined) return
    const peer = peerOf(transport)
    transportsByPeer.set(peer, transport)
    transport.on("close", () => transportsByPeer.delete(peer))
  }

  const release = intercept(server, (event, [subject, response]) => {
    if (requestEvents.has(event) && response instanceof Http.ServerResponse) return !admit(response)
    if (upgradeEvents.has(event) && subject instanceof Http.IncomingMessage) upgraded.add(subject.socket)
    if (event === "connection" && secure) addTransport(subject as Net.Socket)
    return false
  })

  return {
    findEarlierSockets: (add) => {
      onRequestSocket = add
    },
    transportOf: (socket) => (secure ? (transportsByPeer.get(peerOf(socket)) ?? socket) : socket),
    speaksHttp1: (socket) => mayBeHttp1 && !upgraded.has(socket),
    currentResponse: (socket) => exchangesOf.get(socket)?.open.values().next().value,
    latestRequest: (socket) => {
      const exchanges = exchangesOf.get(socket)
      return exchanges?.open.has(exchanges.latest) ? exchanges.latest.req : undefined
    },
    betweenRequests: () => ({
      has: (socket) => {
        const exchanges = exchangesOf.get(socket)
        return exchanges?.readUpTo === socket.bytesRead
      }
    }),
    admit,
    closeIfLast: (response, isLast) => {
      if (exchangesOf.get(response.req.socket)?.latest !== response || !isLast()) return
      closing.add(response.setHeader("Connection", "close"))
    },
    release
  }
}
