/**
 * Tells HTTP/2 clients to leave, with GOAWAY.
 *
 * A stream that crosses the GOAWAY on the wire is refused, and Node cannot send the advance notice that RFC 9113 has
 * for this: after any GOAWAY it accepts no stream. So the frame is sent when a client is least likely to be sending:
 * once it has been silent for a while, or while it waits for streams that are held back for that purpose.
 */
import { constVoid } from "effect/Function"
import type * as Http2 from "node:http2"
import { wrapMethod } from "../runtime/intercept.ts"

interface Waiting {
  readonly since: number
  readonly held: Array<() => void>
  lastStreamAt: number
}

export interface Sessions {
  /** Keeps a new stream from its handler until the GOAWAY has been sent. False if that has happened already. */
  readonly hold: (stream: Http2.ServerHttp2Stream, deliver: () => void) => boolean
  /** The session's `linger` counts from the first call. */
  readonly add: (session: Http2.Http2Session) => void
  /** Sends each GOAWAY that is due. All that had arrived by `readUpTo` has been read. */
  readonly sendDue: (readUpTo: number) => void
}

/** Streams that follow each other more closely than this are one burst, which the GOAWAY does not split. */
const burstMillis = 20

/**
 * Node cancels a ping on a session that has sent or got a GOAWAY, and a keepalive takes that for a dead client and
 * destroys the streams in flight. The drain's deadline deals with a dead client, so such a ping is answered from here.
 */
const answerPingsOnceClosed = (session: Http2.Http2Session): void =>
  void wrapMethod(session, "ping", (ping) => (...args: Array<unknown>) => {
    const callback = args.at(-1)
    if (!session.closed || session.destroyed || typeof callback !== "function") return ping(...args)
    setImmediate(() => callback(null, 0, args.length > 1 ? args[0] : Buffer.alloc(8)))
    return true
  })

export const make = (linger: number): Sessions => {
  const sessions = new Map<Http2.Http2Session, Waiting>()

  const waitingOf = (session: Http2.Http2Session): Waiting => {
    const known = sessions.get(session)
    if (known !== undefined) return known
    const waiting = { since: performance.now(), held: [], lastStreamAt: Infinity }
    sessions.set(session, waiting)
    answerPingsOnceClosed(session)
    return waiting
  }

  return {
    hold: (stream, deliver) => {
      if (stream.session === undefined || stream.session.closed) return false
      const waiting = waitingOf(stream.session)
      let trailers: ReadonlyArray<unknown> | undefined
      const keepTrailers = (...args: ReadonlyArray<unknown>) => {
        trailers = args
      }
      stream.on("error", constVoid).on("trailers", keepTrailers)
      waiting.lastStreamAt = performance.now()
      waiting.held.push(() => {
        if (stream.destroyed || stream.closed) return
        deliver()
        if (trailers !== undefined) stream.emit("trailers", ...trailers)
      })
      return true
    },

    add: (session) => {
      if (!session.closed) waitingOf(session)
    },

    sendDue: (readUpTo) => {
      for (const [session, { held, lastStreamAt, since }] of sessions) {
        if (readUpTo < Math.min(since + linger, lastStreamAt + burstMillis)) continue
        sessions.delete(session)
        session.close()
        for (const handOver of held) handOver()
      }
    }
  }
}
