/**
 * Effect's `HttpServer` on a server that drains. `NodeHttpServer` does all the serving: it is only kept from stopping.
 */
import * as NodeHttpServer from "@effect/platform-node/NodeHttpServer"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as HttpServer from "effect/http/HttpServer"
import { ServeError } from "effect/http/HttpServerError"
import * as Latch from "effect/Latch"
import * as Scope from "effect/Scope"
import * as Net from "node:net"
import type { LayerError, LayerOptions } from "../../Server.ts"
import { reportCut } from "../lifecycle/member.ts"
import * as Options from "../shared/options.ts"
import { Draining } from "./cue.ts"
import { boundTo, formatAddress, listen, ListenError } from "./listen.ts"
import * as Membership from "./membership.ts"
import { checkAddress, forListen, lingerOf, listenRules } from "./options.ts"
import * as WaitingRoom from "./waitingRoom.ts"
import { type EndedError, serveUntil, watch } from "./watch.ts"

type Evaluate = Parameters<typeof NodeHttpServer.make>[0]
type Serve = Parameters<typeof HttpServer.make>[0]["serve"]

const rules: Options.Rules<LayerOptions> = {
  ...listenRules,
  name: Options.text,
  grace: Options.duration,
  linger: Options.duration,
  gracefulShutdownTimeout: Options.duration,
  disablePreemptiveShutdown: Options.boolean,
  websocket: Options.object,
  signal: Options.object
}

const serverRule = Options.rule("an HTTP server of Node", (value) => value instanceof Net.Server)

const toServeError = ({ address, cause, message }: ListenError | EndedError): LayerError =>
  Object.assign(new ServeError({ cause }), { address, message })

/** How long the clients of a server that never got a handler have to take their 503. */
const graceWithoutHandler = "1 second"

/** A Context is copied whole after some number of additions. From a flat one, those of a request stay below that. */
const flatten = (context: Context.Context<never>): Context.Context<never> => Context.makeUnsafe(context.mapUnsafe)

/** One stretch of listening. A restart of the member begins another. */
const beginShift = (server: Net.Server, options: LayerOptions) => {
  const draining = Latch.makeUnsafe()
  return { ...watch(server, lingerOf(options), () => draining.openUnsafe()), draining }
}

export const make: (
  evaluate: Evaluate,
  options: LayerOptions
) => Effect.Effect<HttpServer.HttpServer["Service"], LayerError, Scope.Scope> = Effect.fnUntraced(
  function* (evaluate, options) {
    Options.checkValue("Server.layer", "the factory", evaluate, Options.func)
    Options.check("Server.layer", options, rules)
    checkAddress("Server.layer", options)
    const server = evaluate()
    Options.checkValue("Server.layer", "the result of the factory", server, serverRule)

    let shift = beginShift(server, options)
    let isServing = false
    let hasServed = false
    yield* Effect.addFinalizer(() => Effect.sync(() => shift.cut()))
    // A server that came with a handler of its own has no need to wait for one.
    const waiting = server.listenerCount("request") === 0 ? WaitingRoom.run(server) : Effect.void
    const letIn = Fiber.interrupt(yield* Effect.forkScoped(waiting, { startImmediately: true }))

    const { signal, websocket } = options
    const stock = yield* Effect.mapError(
      NodeHttpServer.make(() => server, { ...forListen(options), signal, websocket, disablePreemptiveShutdown: true }),
      ({ cause }) => toServeError(new ListenError({ address: formatAddress(options), cause }))
    )
    const { address, port } = boundTo(server)

    // This comes before the finalizer of `NodeHttpServer`, which then finds nothing to close.
    yield* Effect.addFinalizer(() =>
      letIn.pipe(
        Effect.andThen(
          Effect.suspend(() => Effect.timeoutOption(Effect.interruptible(shift.drain), graceWithoutHandler))
        ),
        Effect.andThen(Effect.sync(() => shift.cut()))
      )
    )

    const serve: Serve = Effect.fnUntraced(function* (app, middleware) {
      if (isServing) return yield* Effect.die(new Error(`Server.layer: the server on ${address} serves already`))
      isServing = true
      yield* Effect.addFinalizer(() => Effect.sync(() => (isServing = false)))
      // Handlers run in the context of the caller: in that of the member, every request would join the member's trace.
      const context = yield* Effect.context<Scope.Scope>()

      const body: Membership.Body = (stopping, ready) =>
        Effect.suspend(() => {
          const isFirst = !hasServed
          hasServed = true
          const current = isFirst ? shift : (shift = beginShift(server, options))
          const handlers = Scope.makeUnsafe()
          const forHandlers = flatten(
            context.pipe(Context.add(Scope.Scope, handlers), Context.add(Draining, current.draining.await))
          )
          return Effect.setContext(stock.serve(app, middleware!) as Effect.Effect<void>, forHandlers).pipe(
            Effect.andThen(isFirst ? letIn : listen(server, forListen({ ...options, port })!)),
            Effect.andThen(ready),
            Effect.andThen(serveUntil(stopping, current, address)),
            Effect.mapError(toServeError),
            Effect.ensuring(Effect.suspend(() => reportCut(current.cut()))),
            Effect.ensuring(Scope.close(handlers, Exit.void))
          )
        })
      yield* Membership.run(body, options)
    })

    return HttpServer.make({ address: stock.address, serve })
  }
)
