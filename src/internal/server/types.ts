/**
 * The public types of `Server`, which its machinery uses too.
 */
import type * as NodeHttpServer from "@effect/platform-node/NodeHttpServer"
import type * as Duration from "effect/Duration"
import type * as Effect from "effect/Effect"
import type { ServeError } from "effect/http/HttpServerError"
import type * as Actor from "../../Actor.ts"
import type { EndedError, ListenError } from "./errors.ts"

/** Where a server listens. */
export interface Bound {
  /** `"127.0.0.1:3000"`, `"[::1]:3000"` or the path of a Unix socket. */
  readonly address: string
  /** The port that was bound, also where 0 was asked for. A Unix socket has none. */
  readonly port: number | undefined
}

/** Where to listen, as for Node's `server.listen`. Give one of `port`, `path` and `fd`. */
export interface ListenOptions {
  /** 0 takes any free port. */
  readonly port?: number | undefined
  /** Default: every interface. */
  readonly host?: string | undefined
  /** A Unix socket. A socket file that nobody listens on is removed first. */
  readonly path?: string | undefined
  /** A socket that the process has inherited, such as 3 under systemd's socket activation. It serves one run. */
  readonly fd?: number | undefined
  readonly backlog?: number | undefined
  readonly exclusive?: boolean | undefined
  readonly ipv6Only?: boolean | undefined
  readonly reusePort?: boolean | undefined
  readonly readableAll?: boolean | undefined
  readonly writableAll?: boolean | undefined
}

/**
 * The options of `Server.layer`: those of `NodeHttpServer.layer`, and four more. Of the former,
 * `gracefulShutdownTimeout` is another name for `grace`, and `disablePreemptiveShutdown` has no effect.
 */
export interface LayerOptions extends NodeHttpServer.Options {
  /** A socket that the process has inherited, such as 3 under systemd's socket activation. It serves one run. */
  readonly fd?: number | undefined
  /** The name of the member. Default: `"http"`, then `"http-2"` and so on. */
  readonly name?: string | undefined
  /** The longest that its drain may take. Default: the Lifecycle's `grace`, or 20 seconds where there is none. */
  readonly grace?: Duration.Input | undefined
  /** How long the drain keeps an idle connection, in case a request is on its way. Default: 250 ms. */
  readonly linger?: Duration.Input | undefined
}

/** The error of `Server.layer`: that of `NodeHttpServer.layer`, with the address. */
export interface LayerError extends ServeError {
  readonly address: string
}

/**
 * Makes a server, for each run of its actor.
 *
 * `draining` aborts once the server has freed its port and begun to drain. A WebSocket, an event stream or a
 * protocol of your own should say goodbye then. An Effect may use services and add finalizers, which run after the
 * drain. A throw or a rejection is a defect.
 */
export type Factory<S, E = never, R = never> = (draining: AbortSignal) => Effect.Effect<S, E, R> | PromiseLike<S> | S

/** The options that `Server.node` and `Server.grpc` share: those of any actor, and two more. */
export interface ActorOptions<E = unknown, R = never> extends Omit<
  Actor.Options<void, E | ListenError | EndedError, R>,
  "awaitReady" | "exclusive" | "heartbeat"
> {
  /** How long the drain keeps an idle connection, in case a request is on its way. Default: 250 ms. */
  readonly linger?: Duration.Input | undefined
  /** Runs each time that it has begun to listen, before its dependants start. */
  readonly onListening?: ((bound: Bound) => Effect.Effect<unknown>) | undefined
}

/** The options of `Server.node`. With none of {@link ListenOptions}, the factory makes the server listen. */
export interface NodeOptions<E = unknown, R = never> extends ListenOptions, ActorOptions<E, R> {}

/** What `Server.grpc` needs of a `Server` of `@grpc/grpc-js`. */
export interface GrpcServer<Credentials = unknown> {
  bindAsync(address: string, credentials: Credentials, callback: (error: Error | null, port: number) => void): void
  tryShutdown(callback: (error?: Error) => void): void
  forceShutdown(): void
}

/** The options of `Server.grpc`. */
export interface GrpcOptions<Credentials = unknown, E = unknown, R = never> extends ActorOptions<E, R> {
  /** As for `bindAsync`: `"0.0.0.0:50051"`, `"localhost:0"` or `"unix:/run/app.sock"`. */
  readonly address: string
  /** The `ServerCredentials` of grpc-js. */
  readonly credentials: Credentials
}
