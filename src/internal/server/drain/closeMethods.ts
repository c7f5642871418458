/**
 * Takes over the methods with which a framework closes a server. Node's own destroy answers that have ended but are not
 * flushed, stop `headersTimeout`, and tell nobody.
 */
import type * as Net from "node:net"
import { type Undo, wrapMethod } from "../runtime/intercept.ts"

export interface Handlers {
  /** Whether the drain has begun, or is about to because the server was closed. */
  readonly isClosing: () => boolean
  /** Stands for `close`. `onClosed` waits for the last connection. */
  readonly close: (onClosed: () => void) => void
  /** Stands for `closeIdleConnections`. */
  readonly closeIdle: () => void
  /** Stands for `closeAllConnections`. */
  readonly cutHttp1: () => void
}

export const takeOver = (server: Net.Server, { close, closeIdle, cutHttp1, isClosing }: Handlers): Undo => {
  const undo = [
    wrapMethod(server, "close", (original) => (callback?: unknown) => {
      if (!server.listening && !isClosing()) return original(callback)
      close(() => typeof callback === "function" && callback())
      return server
    }),
    // The drain closes each idle connection once it has lingered.
    wrapMethod(server, "closeIdleConnections", () => () => (isClosing() ? undefined : closeIdle())),
    wrapMethod(server, "closeAllConnections", () => cutHttp1)
  ]
  return () => {
    for (const restore of undo) restore()
  }
}
