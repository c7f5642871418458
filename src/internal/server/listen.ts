/**
 * Makes a Node server listen, and says where it does or why it cannot.
 */
import * as Effect from "effect/Effect"
import type * as Net from "node:net"
import * as Options from "../shared/options.ts"
import { ListenError } from "./errors.ts"
import { removeStaleSocket } from "./staleSocket.ts"
import type { Bound, ListenOptions } from "./types.ts"

export const formatAddress = ({ fd, host = "*", path, port }: ListenOptions): string => {
  if (fd !== undefined) return `fd ${fd}`
  return port === undefined ? (path ?? host) : `${host.includes(":") ? `[${host}]` : host}:${port}`
}

export const boundTo = (server: Net.Server, options: ListenOptions = {}): Bound => {
  const bound = server.address()
  // Node does not know the path of a Unix socket that came as a descriptor.
  if (bound === null || typeof bound === "string") return { address: bound ?? formatAddress(options), port: undefined }
  return { address: formatAddress({ host: bound.address, port: bound.port }), port: bound.port }
}

const bind = (server: Net.Server, options: ListenOptions): Effect.Effect<Bound, ListenError> =>
  Effect.callback((resume) => {
    const detach = () => void server.off("listening", onListening).off("error", onError)
    const onListening = () => {
      detach()
      resume(Effect.succeed(boundTo(server, options)))
    }
    const onError = (cause: Error) => {
      detach()
      resume(Effect.fail(new ListenError({ address: formatAddress(options), cause })))
    }
    server
      .listen({ ...options })
      .on("listening", onListening)
      .on("error", onError)
    // A failure may be on its way, which unheard would be an uncaught exception.
    return Effect.sync(() => void setImmediate(detach))
  })

/** The caller closes the server, also when this is interrupted: that calls off a `listen` that is under way. */
export const listen = (server: Net.Server, options: ListenOptions): Effect.Effect<Bound, ListenError> =>
  Effect.andThen(removeStaleSocket(options.path), bind(server, options))

/** A descriptor is closed with the server that listened on it, and its number may since have gone to another socket. */
export const listenAgain = (server: Net.Server, options: ListenOptions): Effect.Effect<Bound, ListenError> => {
  if (options.fd === undefined) return listen(server, options)
  const cause = new Error("the descriptor was closed when the server stopped, and only a new process gets another")
  return Effect.fail(new ListenError({ address: formatAddress(options), cause }))
}

/** Runs the option `onListening`, if it is given. */
export const announce = (
  caller: string,
  options: { readonly onListening?: ((bound: Bound) => Effect.Effect<unknown>) | undefined } | undefined,
  bound: Bound
): Effect.Effect<unknown> =>
  Effect.suspend(() => {
    if (options?.onListening === undefined) return Effect.void
    const work = options.onListening(bound)
    Options.checkValue(caller, "the result of onListening", work, Options.effect)
    return work
  })
