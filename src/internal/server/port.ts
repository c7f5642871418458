/**
 * Watches a server's port, and frees it without touching a connection.
 */
import { constVoid } from "effect/Function"
import cluster from "node:cluster"
import * as Net from "node:net"
import { holdConnections } from "./intercept.ts"
import * as Node from "./nodeInternals.ts"

/** The longest that new connections, arriving without a break, can keep the port open. */
const backlogMillis = 500

/** A cluster worker's `disconnect()` closes its servers, and waits for them before it leaves the cluster. */
export const isDisconnecting = (): boolean => cluster.worker?.exitedAfterDisconnect === true

export interface Port {
  /** Stops listening, or calls off a `listen` that is still looking up its host. */
  readonly free: () => void
  /** True once it does not listen and Node counts no connection, not even one that we do not know of. */
  readonly isClosed: () => boolean
  /** Leaves the server as it was. */
  readonly release: () => void
}

/** Calls `onLost` once the server has stopped listening, and `onClosed` once it has closed, whoever caused that. */
export const watchPort = (server: Net.Server, onLost: () => void, onClosed: () => void): Port => {
  // Until then, a `close` is that of the last run of a server that was restarted at once.
  let isThisRun = server.listening
  let closed = false
  const onListening = () => {
    isThisRun = true
    closed = false
  }
  const checkListening = () => {
    if (isThisRun && !server.listening) onLost()
  }
  const onClose = () => {
    closed = isThisRun && !server.listening
    checkListening()
    onClosed()
  }
  server.on("listening", onListening).on("close", onClose)

  // The event waits for the last connection, which may stay for ever.
  const close: Net.Server["close"] = Reflect.get(server, "close")
  server.close = (...args) => {
    if (isDisconnecting()) {
      onLost()
      return server.once("close", () => args[0]?.())
    }
    setImmediate(checkListening)
    return close.apply(server, args)
  }

  return {
    free: () => {
      if (closed && !server.listening) return
      isThisRun = true
      // The `close` of an HTTP server would also destroy connections with an answer to flush or a request on its way.
      Net.Server.prototype.close.call(server)
      Node.stopTimeoutChecks(server)
    },
    isClosed: () => closed,
    release: () => {
      server.off("listening", onListening).off("close", onClose)
      server.close = close
    }
  }
}

/**
 * Frees the port at a moment when the kernel has no connection left to hand over, and calls `onFreed`. At any other, that
 * resets clients that have connected and sent their request.
 *
 * Node accepts one connection in each turn of the event loop. They are held meanwhile, or their clients would be
 * answered and queue up again. The returned function stops the wait and hands them to the server.
 */
export const freeWhenEmpty = (server: Net.Server, port: Port, onFreed: () => void): (() => void) => {
  // Whoever connects between the last turn and the close is reset. A rehearsal keeps compiling out of that gap.
  watchPort(new Net.Server(), constVoid, constVoid).free()
  const giveUpAt = performance.now() + backlogMillis
  // The first turn may be a part of one, which proves nothing.
  let accepted = true
  const release = holdConnections(server, () => {
    accepted = true
  })
  const turn = () => {
    if (!accepted || performance.now() > giveUpAt) {
      port.free()
      return onFreed()
    }
    accepted = false
    next = setImmediate(turn)
  }
  let next = setImmediate(turn)
  return () => {
    clearImmediate(next)
    release()
  }
}
