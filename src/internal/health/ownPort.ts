/**
 * Health on a port of its own. It is not a member and does not drain: it answers until all else has ended, and is then cut.
 */
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Scope from "effect/Scope"
import * as Http from "node:http"
import type { Application } from "../lifecycle/index.ts"
import type { ListenError } from "../server/errors.ts"
import * as Check from "../shared/options.ts"
import { announce, listen } from "../server/listen.ts"
import { port } from "../server/options.ts"
import { isDirect, isLoopback } from "./access.ts"
import { type Endpoints, makeEndpoints, rules } from "./endpoints.ts"
import { lastScopeToClose } from "./lifetime.ts"
import type { LayerOptions } from "./model.ts"
import { type Endpoint, type Reply, splitTarget, text } from "./reply.ts"

const layerRules: Check.Rules<LayerOptions> = {
  port: Check.required(port),
  host: Check.text,
  onListening: Check.func,
  ...rules
}

/** HAProxy checks with OPTIONS unless it is told otherwise. */
const probeMethods = ["GET", "HEAD", "OPTIONS"]
const readMethods = ["GET", "HEAD"]

const find = ({ control, details, metrics, probes }: Endpoints, method: string, path: string): Endpoint => {
  const only = (methods: ReadonlyArray<string>, endpoint: Endpoint): Endpoint =>
    methods.includes(method)
      ? endpoint
      : () => Effect.succeed(text(405, "Method not allowed", { allow: methods.join(", ") }))
  const key = `/${path.slice(1).replace(/\/$/, "")}` as const
  if (key in probes) return only(probeMethods, probes[key])
  if (key in details) return only(readMethods, details[key])
  if (key === "/metrics") return only(readMethods, metrics)
  if (key.startsWith("/members/") && control !== undefined) return only(["POST"], control)
  return () => Effect.succeed(text(404, "Not found"))
}

const send = (response: Http.ServerResponse, { body, headers, status }: Reply): void =>
  void response.writeHead(status, { ...headers, "content-length": Buffer.byteLength(body) }).end(body)

export const serveOnOwnPort: (
  application: Application,
  context: Context.Context<never>,
  options: LayerOptions
) => Effect.Effect<void, ListenError, Scope.Scope> = Effect.fnUntraced(function* (application, context, options) {
  Check.check("Health.layer", options, layerRules)
  const scope = yield* lastScopeToClose(application)
  const endpoints = yield* Scope.provide(makeEndpoints("Health.layer", application, options), scope)
  const run = Effect.runForkWith(context)
  let onLoopback = false

  const server = Http.createServer(({ headers, method, url }, response) => {
    // Only a proxy sends a whole URL.
    const target = url!.replace(/^https?:\/\/[^/?]*/i, "")
    const request = { ...splitTarget(target), headers, isLocal: onLoopback && target === url && isDirect(headers) }
    Effect.suspend(() => find(endpoints, method!, request.path)(request)).pipe(
      Effect.catchCause((cause) =>
        Effect.as(Effect.logError("Health could not answer a request", cause), text(500, "Internal error"))
      ),
      Effect.map((answer) => send(response, answer)),
      run
    )
  })
  const close = Effect.sync(() => server.close().closeAllConnections())

  // The finalizer comes second: in an application that has stopped it runs at once, and must find the port open.
  const bound = yield* listen(server, { port: options.port, host: options.host ?? "127.0.0.1" }).pipe(
    Effect.onExit((exit) => (exit._tag === "Success" ? Scope.addFinalizer(scope, close) : close))
  )
  onLoopback = isLoopback(bound.address)
  // Unheard, a failure to accept a connection would be an uncaught exception.
  server.on("error", (error) => run(Effect.logWarning("Health could not accept a connection", error)))
  yield* Effect.logInfo(`Health is listening on http://${bound.address}`)
  yield* announce("Health.layer", options, bound)
})
