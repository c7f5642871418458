/**
 * Watches a server's port, and frees it.
 */
import { constVoid } from "effect/Function"
import * as Net from "node:net"
import { holdClients, type Undo } from "../runtime/intercept.ts"
import { isNative } from "../runtime/native.ts"
import { afterPoll } from "../runtime/poll.ts"

/** The longest that clients, arriving without a break, can keep the port open. */
const backlogMillis = 500

export interface Port {
  /**
   * Stops listening, or calls off a `listen` that is still looking up its host. A native server also closes each
   * connection that is idle or only has an answer to flush.
   */
  readonly free: () => void
  /** True once it does not listen and the runtime counts no connection, not even one that we do not know of. */
  readonly isClosed: () => boolean
  /** Leaves the server as it was. */
  readonly release: () => void
}

/** Calls `onClosed` once the server has closed, whoever caused that. */
export const watchPort = (server: Net.Server, onClosed: () => void): Port => {
  // While it is "unopened", a `close` event is that of the last run of a server that was restarted at once.
  let state: "unopened" | "opened" | "closed" = server.listening ? "opened" : "unopened"
  const onListening = () => {
    state = "opened"
  }
  const onClose = () => {
    if (state === "unopened" || server.listening) return
    state = "closed"
    onClosed()
  }
  server.on("listening", onListening).on("close", onClose)

  // The `close` of an HTTP server also destroys connections with an answer to flush or a request on its way.
  const stopListening = (isNative(server) ? server : Net.Server.prototype).close.bind(server)

  return {
    free: () => {
      if (state === "closed" && !server.listening) return
      state = "opened"
      stopListening()
    },
    isClosed: () => state === "closed",
    release: () => void server.off("listening", onListening).off("close", onClose)
  }
}

/**
 * Calls `onEmpty` at a moment when the kernel has no connection left to hand over. To free the port at any other resets
 * clients that have connected and sent their request. It waits for at least `leastMillis`, within the limit.
 *
 * Node accepts one connection in each turn of the event loop. Clients are held meanwhile, or they would be answered and
 * queue up again. The returned function stops the wait and hands them to the server.
 */
export const whenBacklogIsEmpty = (server: Net.Server, leastMillis: number, onEmpty: () => void): Undo => {
  // Whoever connects between the last turn and the close is reset. A rehearsal keeps compiling out of that gap.
  watchPort(new Net.Server(), constVoid).free()
  const began = performance.now()
  // The first turn may be a part of one, which proves nothing.
  let accepted = true
  const release = holdClients(server, () => {
    accepted = true
  })
  const turn = () => {
    const waited = performance.now() - began
    if ((!accepted && waited >= leastMillis) || waited > backlogMillis) return onEmpty()
    accepted = false
    callOff = afterPoll(turn)
  }
  let callOff = afterPoll(turn)
  return () => {
    callOff()
    release()
  }
}
