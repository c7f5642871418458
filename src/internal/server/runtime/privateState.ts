/**
 * All that the drain reads or writes of private state, of Node and of `ws`. `docs/runtimes.md` lists it for users.
 *
 * Node already knows which connection is in the middle of what. To learn the same through its public events would cost
 * a listener on every request, for the whole life of the server.
 *
 * `assumptions.ts` tries the Inspector before it is used. Each function after it checks what it finds, and without it
 * gives an answer that loses nothing.
 */
import { constVoid } from "effect/Function"
import { hasProperty, isIterable } from "effect/Predicate"
import type * as Http from "node:http"
import type * as Http2 from "node:http2"
import * as Net from "node:net"
import type { Inspector } from "./inspector.ts"

interface Parser {
  readonly socket: Net.Socket
  readonly incoming: Http.IncomingMessage | null
}

interface ParserList {
  all(): ReadonlyArray<Parser>
  idle(): ReadonlyArray<Parser>
}

interface Socket extends Net.Socket {
  readonly server?: Net.Server
  readonly parser?: Parser | null
  readonly _httpMessage?: Http.ServerResponse | null
  readonly _parent?: Net.Socket | null
  readonly _handle?: { readonly bytesWritten: number; readonly writeQueueSize: number } | null
}

interface Response extends Http.ServerResponse {
  _header: string
  _storeHeader: (...args: Array<unknown>) => void
}

const bySymbol = (owner: object, description: string): unknown => {
  const key = Object.getOwnPropertySymbols(owner).find((symbol) => symbol.description === description)
  return key && Reflect.get(owner, key)
}

const socketsOf = (server: Net.Server, which: keyof ParserList): ReadonlyArray<Net.Socket> => {
  const parsers = bySymbol(server, "http.server.connections") as ParserList | undefined
  return parsers?.[which]().map((parser) => parser.socket) ?? []
}

const activeSocketsOf = (server: Net.Server): ReadonlyArray<Net.Socket> =>
  ((process as { _getActiveHandles?(): ReadonlyArray<unknown> })._getActiveHandles?.() ?? []).filter(
    (handle): handle is Socket => handle instanceof Net.Socket && (handle as Socket).server === server
  )

/**
 * Asks `isLast` once the head has been built.
 *
 * Unlike `setHeader`, this overrides what the handler gave to `writeHead`, and does not make Node drop the requests that
 * turn up behind this one. A wrapper around `writeHead` would not do: middleware has its own, which may put the call off.
 */
const closeIfLast: Inspector["closeIfLast"] = (response, isLast) => {
  const message = response as Response
  const storeHeader = message._storeHeader.bind(message)
  message._storeHeader = (...args) => {
    storeHeader(...args)
    if (!isLast()) return
    const head = message._header.replace(/\r\n(?:connection|keep-alive):[^\r]*/gi, "")
    message._header = `${head.slice(0, -2)}Connection: close\r\n\r\n`
  }
}

export const inspect = (server: Net.Server): Inspector => ({
  findEarlierSockets: (add) => {
    // A TLS socket comes after its transport.
    if (server.listening) for (const socket of [...activeSocketsOf(server), ...socketsOf(server, "all")]) add(socket)
  },
  transportOf: (socket: Socket) => socket._parent ?? socket,
  speaksHttp1: (socket: Socket) => Boolean(socket.parser),
  currentResponse: (socket: Socket) => socket._httpMessage ?? undefined,
  latestRequest: (socket: Socket) => socket.parser?.incoming ?? undefined,
  betweenRequests: () => new Set(socketsOf(server, "idle")),
  admit: (response) => !response.req.socket.writableEnded,
  closeIfLast,
  release: constVoid
})

/** The bytes that the kernel has taken from a transport. `bytesWritten` also counts those that wait for it. */
export const bytesFlushed = (transport: Socket): number | undefined => {
  const bytes = transport._handle ? transport._handle.bytesWritten - transport._handle.writeQueueSize : NaN
  return Number.isNaN(bytes) ? undefined : bytes
}

/** Where that cannot be told, it may have. */
export const hasStreams = (session: Http2.Http2Session): boolean => {
  const state = bySymbol(session, "state")
  return !(hasProperty(state, "streams") && hasProperty(state.streams, "size") && state.streams.size === 0)
}

/** The open HTTP/2 sessions, even those from before we knew the server. Node 22 keeps no such list. */
export const sessionsOf = (server: Net.Server): Iterable<Http2.Http2Session> => {
  const sessions = bySymbol(server, "sessions")
  return isIterable(sessions) ? (sessions as Iterable<Http2.Http2Session>) : []
}

/** Stops the timer behind `headersTimeout`, which only `http.Server#close` would, and which keeps the server in memory. */
export const stopTimeoutChecks = (server: Net.Server): void =>
  clearInterval(bySymbol(server, "http.server.connectionsCheckingInterval") as NodeJS.Timeout | undefined)

/** Sends a close frame, if the socket is a WebSocket of `ws`, as those of Effect, socket.io, Fastify and Hono are. */
export const closeWebSocket = (socket: Net.Socket, code: number): void => {
  const webSocket = bySymbol(socket, "websocket")
  if (hasProperty(webSocket, "close") && typeof webSocket.close === "function") webSocket.close(code)
}
