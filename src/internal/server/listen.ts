/**
 * Makes a Node server listen, and says where it does or why it cannot.
 */
import * as Data from "effect/Data"
import * as Effect from "effect/Effect"
import type * as Net from "node:net"
import * as Options from "../shared/options.ts"

/** Where a server listens. */
export interface Bound {
  /** `"127.0.0.1:3000"`, `"[::1]:3000"` or the path of a Unix socket. */
  readonly address: string
  /** The port that was bound, also where 0 was asked for. A Unix socket has none. */
  readonly port: number | undefined
}

export const describe = (cause: unknown): string => (cause instanceof Error ? cause.message : String(cause))

/** A server could not listen on `address`. `cause` is the error of Node or grpc-js. */
export class ListenError extends Data.TaggedError("ListenError")<{
  readonly address: string
  readonly cause: unknown
}> {
  override get message(): string {
    return `Cannot listen on ${this.address}: ${describe(this.cause)}`
  }
}

export const formatAddress = ({ host = "*", path, port }: Pick<Net.ListenOptions, "host" | "path" | "port">): string =>
  port === undefined ? (path ?? host) : `${host.includes(":") ? `[${host}]` : host}:${port}`

export const boundTo = (server: Net.Server): Bound => {
  const bound = server.address()
  // A server that was given a descriptor may not know its address.
  if (bound === null || typeof bound === "string") return { address: bound ?? "*", port: undefined }
  return { address: formatAddress({ host: bound.address, port: bound.port }), port: bound.port }
}

/** The caller closes the server, also when this is interrupted: that calls off a `listen` that is under way. */
export const listen = (server: Net.Server, options: Net.ListenOptions): Effect.Effect<Bound, ListenError> =>
  Effect.callback((resume) => {
    const detach = () => void server.off("listening", onListening).off("error", onError)
    const onListening = () => {
      detach()
      resume(Effect.succeed(boundTo(server)))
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
