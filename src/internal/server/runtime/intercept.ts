/**
 * Gets between an object of the runtime and those who use it: replaces a method, or holds a server's events back.
 */
import type * as Net from "node:net"
import { isNative } from "./native.ts"

export type Undo = () => void

type Method = (...args: Array<never>) => unknown

/** Puts what `wrap` makes of a method in its place, if the target has that method. Undo the later of two first. */
export const wrapMethod = (
  target: object,
  name: string,
  wrap: (original: (...args: ReadonlyArray<unknown>) => unknown) => Method
): Undo => {
  const original: unknown = Reflect.get(target, name)
  if (typeof original !== "function") return () => {}
  Reflect.set(target, name, wrap(original.bind(target)))
  return () => void Reflect.set(target, name, original)
}

/** Returns true to keep an event from the listeners, who then get it when `deliver` is called. */
export type Interceptor = (event: string, args: ReadonlyArray<unknown>, deliver: () => void) => boolean

export const intercept = (server: Net.Server, interceptor: Interceptor): Undo =>
  wrapMethod(server, "emit", (emit) => (event: string, ...args: Array<unknown>) => {
    const deliver = () => emit(event, ...args)
    return interceptor(event, args, deliver) || deliver()
  })

/** The events that bring a request and its response. */
export const requestEvents: ReadonlySet<string> = new Set(["request", "checkContinue", "checkExpectation"])

/** The events that hand a request's socket over to another protocol. */
export const upgradeEvents: ReadonlySet<string> = new Set(["upgrade", "connect"])

/**
 * Keeps new clients from the server's listeners until it is undone. Their connections are accepted but not read; where
 * that cannot be done, their requests are held.
 */
export const holdClients = (server: Net.Server & { pauseOnConnect?: boolean }, onHeld: () => void): Undo => {
  const canPause = !isNative(server)
  const pausedAnyway = server.pauseOnConnect === true
  const held: Array<() => void> = []
  server.pauseOnConnect = canPause
  const restore = intercept(server, (event, [socket], deliver) => {
    if (event === "connection") onHeld()
    if (canPause ? event !== "connection" : !requestEvents.has(event) && !upgradeEvents.has(event)) return false
    held.push(() => {
      deliver()
      if (canPause && !pausedAnyway) (socket as Net.Socket).resume()
    })
    return true
  })
  return () => {
    restore()
    server.pauseOnConnect = pausedAnyway
    for (const handOver of held.splice(0)) handOver()
  }
}
