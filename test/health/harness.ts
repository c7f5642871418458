import { Context, Deferred, Effect, Fiber, Layer, Metric, Scope } from "effect"
import { Lifecycle } from "effect-ensemble"
import * as Health from "effect-ensemble/Health"
import * as Server from "effect-ensemble/Server"
import { HttpRouter, HttpServer } from "effect/http"
import { TestClock } from "effect/testing"
import http from "node:http"
import { onTestFinished, vi } from "vitest"
import { advance, settle } from "../support/application.ts"
import { captureLogs } from "../support/logs.ts"

export const token = "s3cret-of-the-test"
export const bearer = { authorization: `Bearer ${token}` }

/** One request on loopback, with the path sent exactly as given. */
export const request = (port: number, path: string, options: http.RequestOptions = {}) =>
  new Promise((resolve, reject) => {
    const sent = http.request({ host: "127.0.0.1", port, path, agent: false, ...options }, async (response) => {
      const body = (await response.setEncoding("utf8").toArray()).join("")
      resolve({ status: response.statusCode, headers: response.headers, body, json: () => JSON.parse(body) })
    })
    sent.on("error", reject).end()
  })

/** Something that an application waits for, until the test opens it. */
export const gate = () => {
  const opened = Deferred.makeUnsafe()
  return { await: Deferred.await(opened), open: () => void Deferred.doneUnsafe(opened, Effect.void) }
}

/**
 * Runs an application under a TestClock until the test ends, and returns once `listening` has been given its port.
 * `make` gets `listening`, and `around` is provided outside the application.
 */
export const run = async (make, options?, around = Layer.empty) => {
  const logs = captureLogs()
  const clock = Scope.makeUnsafe()
  const services = await Effect.runPromise(
    Layer.buildWithScope(Layer.mergeAll(TestClock.layer(), logs.layer, around), clock)
  )
  const outside = Effect.runPromiseWith(services)
  const port = Promise.withResolvers()
  let context
  const door = Layer.effectDiscard(Effect.map(Effect.context(), (all) => (context = Context.omit(Scope.Scope)(all))))
  const application = make((bound) => Effect.sync(() => port.resolve(bound.port)))
  const fiber = Effect.runForkWith(services)(Lifecycle.run(Layer.provide(application, door), options))
  const exit = Effect.runPromise(Fiber.await(fiber))
  void exit.then((early) => port.reject(early))
  const inside = (effect) => Effect.runPromiseWith(context)(Effect.tap(effect, settle))
  onTestFinished(async () => {
    await inside(Lifecycle.shutdown("the test has ended", { force: true }))
    await outside(Effect.all([advance("1 hour"), Fiber.await(fiber), Scope.close(clock, Effect.void)]))
  })
  const bound = await port.promise
  await outside(settle)
  return {
    port: bound,
    exit,
    logs,
    inside,
    advance: (duration) => outside(advance(duration)),
    shutdown: (label?, how?) => inside(Lifecycle.shutdown(label, how)),
    get: (path, headers?) => request(bound, path, { headers }),
    post: (path, headers = bearer) => request(bound, path, { method: "POST", headers }),
    status: async () => (await request(bound, "/status", { headers: bearer })).json()
  }
}

/** Runs `application` with Health built first. */
export const serve = (application = Layer.empty, health = {}, options?) =>
  run((onListening) => Layer.provide(application, Health.layer({ port: 0, onListening, ...health })), options)

/** As `serve`, with metrics of its own. `tick` lets seconds pass for the charts, which do not go by the TestClock. */
export const serveMeasured = async (application) => {
  const setInterval = vi.spyOn(globalThis, "setInterval").mockReturnValueOnce(setTimeout(() => {}))
  const app = await run(
    (onListening) => Layer.provide(application, Health.layer({ port: 0, onListening })),
    {},
    Layer.succeed(Metric.MetricRegistry, new Map())
  )
  const [takeReading] = setInterval.mock.calls.find(([, millis]) => millis === 1000)
  setInterval.mockRestore()
  return { ...app, tick: (seconds = 1) => Array.from({ length: seconds }, () => takeReading()) }
}

/** Runs Health's routes, and `others`, on a server of the application's own, which is the member "http". */
export const serveMounted = (health?, others = Layer.empty, options?) =>
  run((listening) => {
    const address = Layer.effectDiscard(HttpServer.HttpServer.use((server) => listening(server.address)))
    return Layer.provide(address, HttpRouter.serve(Layer.merge(Health.routes(health), others))).pipe(
      Layer.provide(Server.layer(http.createServer, { port: 0, host: "127.0.0.1", linger: 0 }))
    )
  }, options)
