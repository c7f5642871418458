/**
 * Takes one Node server from serving to closed: frees its port, waits for its connections, and cuts what is left.
 */
import { constVoid } from "effect/Function"
import cluster from "node:cluster"
import type * as Http2 from "node:http2"
import type * as Net from "node:net"
import type { Inspector } from "../runtime/inspector.ts"
import { isNetServer, type Undo } from "../runtime/intercept.ts"
import { stopTimeoutChecks } from "../runtime/privateState.ts"
import { takeOver } from "./closeMethods.ts"
import type { Connection } from "./connection.ts"
import { type Connections, track } from "./connections.ts"
import { freeWhenEmpty, watchPort } from "./port.ts"
import { keepSweeping } from "./sweep.ts"

export interface Events {
  /** It has stopped listening, though no drain had begun. */
  readonly onPortLost: () => void
  /** The cluster worker that it runs in is disconnecting, and waits for it to close. It still serves. */
  readonly onDisconnect: () => void
  /** The drain has freed the port. */
  readonly onPortFree: () => void
  /** The drain has seen the last connection close. */
  readonly onDrained: () => void
}

export interface Drain {
  /** Only the first call does anything, and none after the cut. */
  readonly begin: () => void
  /**
   * Destroys what is left and lets go of the server. The first call returns how many connections were in use, with
   * those that `closeAllConnections` cut earlier, and any other 0. `beforeCut` gets each HTTP/2 session.
   */
  readonly cut: (beforeCut?: (session: Http2.Http2Session) => void) => number
  readonly countConnections: Connections["count"]
}

/** `linger` is how many milliseconds a quiet connection is kept, in case a request is on its way. */
export const make = (server: Net.Server, inspector: Inspector, linger: number, events: Events): Drain => {
  // It is "closedByUser" from a call of `close` until the drain that follows, unless it is made to listen again.
  let stage: "serving" | "closedByUser" | "freeingPort" | "sweeping" | "cut" = "serving"
  let leaveStage: Undo = constVoid
  let cutCount = 0

  const hasBegun = () => stage !== "serving" && stage !== "closedByUser"
  const checkDrained = () => {
    if (stage === "sweeping" && port.isClosed() && connections.open.size === 0) events.onDrained()
  }
  const connections = track(server, inspector, checkDrained)
  const allConnections = () => [...connections.open.values()]
  const port = watchPort(
    server,
    () => allConnections().map(({ socket }) => socket),
    () => (hasBegun() ? checkDrained() : events.onPortLost())
  )

  const cutEach = (doomed: ReadonlyArray<Connection>, beforeCut: Parameters<Drain["cut"]>[0]) => {
    const betweenRequests = inspector.betweenRequests()
    for (const connection of doomed) {
      if (connection.hasWork(betweenRequests)) cutCount++
      if (connection.session !== undefined) beforeCut?.(connection.session)
      connection.destroy()
    }
  }

  const closeForUser = () => {
    stage = "closedByUser"
    port.free()
    // The `close` event waits for the last connection, which may stay for ever.
    setImmediate(() => {
      if (stage !== "closedByUser") return
      if (server.listening) stage = "serving"
      else events.onPortLost()
    })
  }

  const giveMethodsBack = takeOver(server, {
    isClosing: () => stage !== "serving",
    close: (onClosed) => {
      if (port.isClosed()) return process.nextTick(onClosed)
      server.once("close", onClosed)
      if (hasBegun()) return
      if (cluster.worker?.exitedAfterDisconnect === true) events.onDisconnect()
      else closeForUser()
    },
    cutHttp1: () =>
      cutEach(
        allConnections().filter((connection) => connection.speaksHttp1),
        undefined
      )
  })

  const sweep = () => {
    leaveStage()
    // The handlers of the clients that were held have just run, and may have forced the stop.
    if (stage === "cut") return
    stage = "sweeping"
    leaveStage = keepSweeping(server, inspector, connections, linger)
    events.onPortFree()
    checkDrained()
  }

  return {
    begin: () => {
      if (hasBegun()) return
      stage = "freeingPort"
      // A native server closes its idle connections together with its port, so they have to linger before that.
      const leastMillis = isNetServer(server) || connections.open.size === 0 ? 0 : linger
      leaveStage = freeWhenEmpty(server, port, leastMillis, sweep)
    },
    cut: (beforeCut) => {
      if (stage === "cut") return 0
      stage = "cut"
      leaveStage()
      port.free()
      port.release()
      giveMethodsBack()
      connections.release()
      cutEach(allConnections(), beforeCut)
      inspector.release()
      stopTimeoutChecks(server)
      return cutCount
    },
    countConnections: connections.count
  }
}
