/**
 * One connection of a server: tells whether it is in use, tells its client to leave, and closes it once it is quiet.
 */
import type * as Http from "node:http"
import type * as Http2 from "node:http2"
import type * as Net from "node:net"
import type { Inspector } from "../runtime/inspector.ts"
import * as PrivateState from "../runtime/privateState.ts"

type BetweenRequests = ReturnType<Inspector["betweenRequests"]>

/** One look at all the connections of a server. */
export interface Look {
  readonly now: number
  /** All that had arrived by then has been read, however long the event loop was blocked before or since. */
  readonly readUpTo: number
  readonly betweenRequests: BetweenRequests
}

/** Up to this many bytes go out together. Of more, the kernel may keep some for a slow client. */
const oneFlightBytes = 16 * 1024

/** How long a silent client gets to take what the kernel has kept for it. */
const deliveryMillis = 5000

/** The close code of a WebSocket whose server stops. */
export const goingAway = 1001

/** The responses whose head will say `Connection: close` if they turn out to be the last. */
const watched = new WeakSet<Http.ServerResponse>()

export class Connection {
  readonly #inspector: Inspector
  /** The TCP or Unix socket. */
  readonly #transport: Net.Socket
  /** The socket that the protocol runs on. There is none before a TLS handshake has ended. */
  #socket: Net.Socket | undefined
  #session: Http2.ServerHttp2Session | undefined
  /** The client has been answered with `Connection: close`. */
  #toldToLeave = false
  /** The drain has seen an HTTP/1 request arrive ahead of the answer to the one before. */
  #pipelines = false
  /** The bytes that the kernel had taken when the drain began. */
  #flushedBefore = 0
  /** The bytes that had been read from the transport when the drain last looked. */
  #bytesRead = 0
  /** Part of a request had arrived when the drain last looked. */
  #wasReceiving = false
  /** Since when the drain has seen nothing happen. */
  #quietSince: number | undefined

  constructor(transport: Net.Socket, inspector: Inspector) {
    this.#transport = transport
    this.#inspector = inspector
  }

  get session(): Http2.ServerHttp2Session | undefined {
    return this.#session
  }

  /** The outermost socket. */
  get socket(): Net.Socket {
    return this.#socket ?? this.#transport
  }

  get speaksHttp1(): boolean {
    return this.#session === undefined && this.#inspector.speaksHttp1(this.socket)
  }

  /** Its answer has been ended by the handler, and is not yet with the kernel. */
  get isFlushing(): boolean {
    return this.#inspector.currentResponse(this.socket)?.writableEnded === true
  }

  runsOn(socket: Net.Socket): void {
    this.#socket = socket
  }

  carries(session: Http2.ServerHttp2Session): void {
    this.#session = session
  }

  beginDrain(): void {
    this.#flushedBefore = PrivateState.bytesFlushed(this.#transport) ?? 0
  }

  /**
   * Makes `response` say `Connection: close` unless a request is behind it, since a client reads no answer after one
   * that does. With `regardless` it says so even then: a client that keeps its pipeline full has no last request.
   */
  tellToLeave(response: Http.ServerResponse, regardless: boolean): void {
    const inspector = this.#inspector
    this.#pipelines ||= inspector.currentResponse(this.socket)?.req !== inspector.latestRequest(this.socket)
    if (response.headersSent || watched.has(response)) return
    watched.add(response)
    inspector.closeIfLast(response, () => {
      const isLast = regardless || !this.#hasRequestBehind(response.req)
      this.#toldToLeave ||= isLast
      return isLast
    })
  }

  /** Notes what has happened since the last look, and closes the connection if nothing has for long enough. */
  closeIfQuiet(look: Look, linger: number): void {
    const { bytesRead } = this.#transport
    const heardFrom = bytesRead !== this.#bytesRead
    this.#bytesRead = bytesRead
    this.#wasReceiving = this.#isReceiving(look.betweenRequests)

    if (this.#isInUse(look.betweenRequests)) this.#quietSince = undefined
    else if (heardFrom || this.#quietSince === undefined) this.#quietSince = look.now
    else {
      const quietFor = look.readUpTo - this.#quietSince
      if (quietFor < (this.#toldToLeave ? 0 : linger)) return
      const { socket } = this
      const awaitsClient = quietFor < deliveryMillis && this.#mayLoseAnswers()
      if (!socket.writableEnded) socket.end(() => awaitsClient || socket.destroy())
      else if (socket.writableFinished && !awaitsClient) socket.destroy()
    }
  }

  /** Whether to destroy it now would cut work off. A session that only waits for its GOAWAY has none. */
  hasWork(betweenRequests: BetweenRequests): boolean {
    if (this.socket.destroyed) return false
    return this.#session?.closed === false ? PrivateState.hasStreams(this.#session) : this.#isInUse(betweenRequests)
  }

  /** It speaks HTTP/1, has flushed its last answer, and has no byte of another request. */
  isIdle(betweenRequests: BetweenRequests): boolean {
    return this.speaksHttp1 && betweenRequests.has(this.socket) && !this.#isInUse(betweenRequests)
  }

  destroy(): void {
    PrivateState.closeWebSocket(this.socket, goingAway)
    this.socket.destroy()
  }

  #isReceiving(betweenRequests: BetweenRequests): boolean {
    return this.#socket !== undefined && this.#socket.bytesRead > 0 && !betweenRequests.has(this.#socket)
  }

  /** Of an upgraded connection or an unknown protocol, only its owner can tell: it is in use until it closes. */
  #isInUse(betweenRequests: BetweenRequests): boolean {
    const socket = this.#socket
    if (socket === undefined) return this.#transport.bytesRead > 0
    if (this.#session !== undefined) return !socket.writableFinished
    if (!this.speaksHttp1) return true
    if (socket.writableFinished) return false
    return this.#inspector.currentResponse(socket) !== undefined || this.#isReceiving(betweenRequests)
  }

  #hasRequestBehind(request: Http.IncomingMessage): boolean {
    return (
      (this.#inspector.latestRequest(this.socket) ?? request) !== request ||
      (request.complete && this.#wasReceiving && this.#bytesRead === this.#transport.bytesRead)
    )
  }

  /**
   * A byte that reaches a closed socket makes the kernel drop what it has yet to deliver. An HTTP/2 client sends as it
   * reads, and so does one that pipelines. Only by closing their own side do they show that they have read it all.
   */
  #mayLoseAnswers(): boolean {
    if (this.#session === undefined && !this.#pipelines) return false
    const flushed = PrivateState.bytesFlushed(this.#transport) ?? this.socket.bytesWritten
    return flushed - this.#flushedBefore > oneFlightBytes
  }
}
