/**
 * Keeps the list of a server's open connections. On Node this is all that runs before a drain: nothing runs per request.
 */
import { constVoid } from "effect/Function"
import type * as Http2 from "node:http2"
import type * as Net from "node:net"
import * as Tls from "node:tls"
import type { Inspector } from "../runtime/inspector.ts"
import { Connection } from "./connection.ts"

export interface Connections {
  /** By transport. */
  readonly open: ReadonlyMap<Net.Socket, Connection>
  /** Tells `onChange` by how much their number changes, from none at first to none after `release`. */
  readonly count: (onChange: (by: number) => void) => void
  readonly release: () => void
}

/** Calls `onEmpty` whenever the last connection has closed. */
export const track = (server: Net.Server, inspector: Inspector, onEmpty: () => void): Connections => {
  const open = new Map<Net.Socket, Connection>()
  const secure = server instanceof Tls.Server
  let onChange: (by: number) => void = constVoid
  let latest: Connection | undefined

  function onClose(this: Net.Socket) {
    open.delete(this)
    onChange(-1)
    if (open.size === 0) onEmpty()
  }

  const add = (socket: Net.Socket) => {
    const transport = inspector.transportOf(socket)
    latest = open.get(transport) ?? new Connection(transport, inspector)
    if (!secure || "encrypted" in socket) latest.runsOn(socket)
    if (open.has(transport) || transport.destroyed) return
    open.set(transport, latest)
    onChange(1)
    transport.on("close", onClose)
  }

  // A session hides its socket. Node announces it from within that socket's event, just after `add` has run.
  const onSession = (session: Http2.ServerHttp2Session) => latest?.carries(session)

  inspector.findEarlierSockets(add)
  server.prependListener("connection", add).prependListener("secureConnection", add).on("session", onSession)

  return {
    open,
    count: (listener) => {
      onChange = listener
      onChange(open.size)
    },
    release: () => {
      server.off("connection", add).off("secureConnection", add).off("session", onSession)
      onChange(-open.size)
      onChange = constVoid
    }
  }
}
