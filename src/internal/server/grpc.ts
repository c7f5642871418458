/**
 * Hosts a server of `@grpc/grpc-js`.
 *
 * Its own `tryShutdown` and `forceShutdown` are not enough: the first waits for ever on a connection that says nothing,
 * the second misses every call when channelz is off, and neither counts. So the HTTP/2 servers inside it are drained
 * like any other, and its own shutdown follows.
 */
import * as Effect from "effect/Effect"
import { hasProperty } from "effect/Predicate"
import * as Http2 from "node:http2"
import * as Net from "node:net"
import type { GrpcOptions, GrpcServer } from "../../Server.ts"
import * as Options from "../shared/options.ts"
import * as ServerActor from "./actor.ts"
import { type Bound, ListenError } from "./listen.ts"
import { lingerOf } from "./options.ts"
import { watch, type Watched } from "./watch.ts"

const rules: Options.Rules<GrpcOptions> = {
  address: Options.required(Options.text),
  credentials: Options.required({ ...Options.object, allowed: "the ServerCredentials of grpc-js" }),
  ...ServerActor.rules
}

const serverRule = Options.rule("a Server of grpc-js", (value) => hasProperty(value, "bindAsync"))

export const check = (name: string, options: GrpcOptions<unknown, never, unknown>): string =>
  Options.checkNamed("Server.grpc", name, options, rules)

/** One for each address that the name resolved to. They are private: without them, only its own shutdown is left. */
const listenersOf = (server: GrpcServer): ReadonlyArray<Net.Server> =>
  hasProperty(server, "http2Servers") && server.http2Servers instanceof Map
    ? [...server.http2Servers.keys()].filter((listener) => listener instanceof Net.Server)
    : []

/** As `forceShutdown` does it, so that clients see CANCELLED. Node's types lack this form of `destroy`. */
const cancelCalls = (session: { destroy(reason?: unknown): void }): void =>
  session.destroy(Http2.constants.NGHTTP2_CANCEL)

const boundAt = (address: string, port: number): Bound =>
  address.startsWith("unix:") ? { address, port: undefined } : { address: address.replace(/:0$/, `:${port}`), port }

export const host =
  (options: GrpcOptions<unknown, never, unknown>): ServerActor.Host =>
  (caller, value, onDraining) => {
    Options.checkValue(caller, "the result of the factory", value, serverRule)
    const server = value as GrpcServer
    const { address, credentials } = options
    let listeners: ReadonlyArray<Watched> = []
    let isCut = false

    return {
      listen: Effect.callback((resume) =>
        server.bindAsync(address, credentials, (cause, port) => {
          // A bind cannot be called off.
          if (isCut) return server.forceShutdown()
          if (cause) return resume(Effect.fail(new ListenError({ address, cause })))
          listeners = listenersOf(server).map((listener) => watch(listener, lingerOf(options), onDraining))
          resume(Effect.succeed(boundAt(address, port)))
        })
      ),
      ended: Effect.suspend(() => Effect.raceAll([Effect.never, ...listeners.map((listener) => listener.ended)])),
      drain: Effect.gen(function* () {
        yield* Effect.forEach(listeners, (listener) => listener.drain, { concurrency: "unbounded", discard: true })
        onDraining()
        yield* Effect.callback<void>((resume) => server.tryShutdown(() => resume(Effect.void)))
      }),
      cut: () => {
        isCut = true
        const count = listeners.reduce((sum, listener) => sum + listener.cut(cancelCalls), 0)
        server.forceShutdown()
        return count
      }
    }
  }
