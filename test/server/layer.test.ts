import { describe, expect, it } from "@effect/vitest"
import * as Lifecycle from "effect-ensemble/Lifecycle"
import * as Server from "effect-ensemble/Server"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as HttpServer from "effect/http/HttpServer"
import { ServeError } from "effect/http/HttpServerError"
import * as Response from "effect/http/HttpServerResponse"
import * as Layer from "effect/Layer"
import * as Scope from "effect/Scope"
import * as TestClock from "effect/testing/TestClock"
import { once } from "node:events"
import * as Http from "node:http"
import * as Http2 from "node:http2"
import * as Https from "node:https"
import type * as Net from "node:net"
import { captureLogs } from "../support/logs.ts"
import { request } from "./clients.ts"
import {
  certificate,
  clean,
  eventually,
  handleOf,
  launch,
  loopback,
  script,
  serve,
  socketPath,
  until
} from "./harness.ts"

const on = (server: any, options: Server.LayerOptions = {}) =>
  Server.layer(() => server, { ...loopback, linger: 20, ...options })

const Hello = () => HttpServer.serve(Effect.succeed(Response.text("hello")))

const accepted = (server: Net.Server) =>
  until(() => new Promise((resolve) => server.getConnections((_, count) => resolve(count))))

describe("Server.layer in a Lifecycle", () => {
  it.each(["before", "after"])("drains before a dependency closes that is provided %s it", async (order) => {
    const { app, release, seen } = script()
    const server = Http.createServer()
    const Db = Lifecycle.subsystem("db", { close: () => Effect.sync(() => seen.push("db closed")) })
    const finalizer = Effect.andThen(
      Effect.sleep(30),
      Effect.sync(() => seen.push("handler ended"))
    )
    const Api = HttpServer.serve(
      Effect.andThen(
        Effect.addFinalizer(() => finalizer),
        app
      )
    )
    const [inner, outer] = order === "before" ? [Db, on(server)] : [on(server), Db]
    const api = await launch(Api.pipe(Layer.provide(inner as any), Layer.provide(outer as any)) as any)
    const { port, portFreed } = handleOf(server)
    const answer = request(port, "/held")
    await until(() => seen.length === 1)
    void api.stop()
    await portFreed()
    release()
    expect(await answer).toBe("/held")
    expect((await api.ended).members).toEqual({ db: clean, http: clean })
    expect(seen).toEqual(["/held", "handler ended", "db closed"])
  })

  it("gives each server a path of its own, and refuses one name twice", async () => {
    const two = (options?: Server.LayerOptions) =>
      Layer.mergeAll(
        Layer.provide(Hello(), on(Http.createServer(), options)),
        Layer.provide(Hello(), on(Http.createServer(), options))
      )
    expect((await (await launch(two())).stop()).members).toEqual({ http: clean, "http-2": clean })
    const { reasons } = await (await launch(two({ name: "api" }))).ended
    expect(reasons).toMatchObject([{ _tag: "Die", defect: { reason: "Duplicate" } }])
  })

  it.each(["grace", "gracefulShutdownTimeout"])("is cut at its own %s", async (option) => {
    const { app, seen } = script()
    const server = Http.createServer()
    const api = await launch(Layer.provide(HttpServer.serve(app), on(server, { [option]: 50 })), { grace: "1 hour" })
    const answer = request(handleOf(server).port, "/endless")
    await until(() => seen.length === 1)
    expect((await api.stop()).members).toEqual({ http: { cut: 1, ending: "forced" } })
    expect(await answer).toBe("ECONNRESET")
  })

  it.each(["stays", "has left"])("abandons a handler that cannot be interrupted, whose client %s", async (client) => {
    const server = Http.createServer()
    const Stuck = HttpServer.serve(Effect.uninterruptible(Effect.never))
    const api = await launch(Layer.provide(Stuck, on(server)), { grace: 100, cleanup: 100 })
    const leave = new AbortController()
    const answer = request(handleOf(server).port, "/", { signal: leave.signal })
    await once(server, "request")
    if (client === "has left") leave.abort()
    expect((await api.stop()).members.http.ending).toBe("abandoned")
    expect(await answer).toBe(client === "stays" ? "ECONNRESET" : "ABORT_ERR")
  })

  it("can be stopped and started by name, on the same port", async () => {
    const api = await serve("layer", Http.createServer(), { linger: 20 })
    await api.run(Lifecycle.stop("api"))
    expect(await request(api.port, "/")).toBe("ECONNREFUSED")
    await api.run(Lifecycle.start("api"))
    const answer = request(api.port, "/held")
    await until(() => api.seen.length === 1)
    void api.stop()
    await api.portFreed()
    api.release()
    expect(await answer).toBe("/held")
    expect((await api.ended).members).toEqual({ api: clean })
  })

  it("fails with a ServeError that has the address, when it cannot listen and when it is closed", async () => {
    const first = await serve("layer", Http.createServer())
    const address = `127.0.0.1:${first.port}`
    const second = await launch(Layer.provide(Hello(), on(Http.createServer(), { port: first.port })))
    const [error] = (await second.ended).errors
    expect(error).toBeInstanceOf(ServeError)
    expect(error).toMatchObject({ address, cause: { code: "EADDRINUSE" } })
    expect(error.message).toContain(`Cannot listen on ${address}`)
    first.server.close()
    expect((await first.ended).reasons).toMatchObject([{ _tag: "Fail", error: { _tag: "ServeError", address } }])
  })

  it("takes a port that is undefined for none", async () => {
    const [server, path] = [Http.createServer(), socketPath()]
    const api = await launch(Layer.provide(Hello(), on(server, { port: undefined, path })))
    expect(server.address()).toBe(path)
    await api.stop()
  })

  it("keeps requests out of the member's trace", async () => {
    const server = Http.createServer()
    const parent = Effect.match(Effect.currentParentSpan, { onFailure: () => "none", onSuccess: () => "some" })
    const api = await launch(Layer.provide(HttpServer.serve(Effect.map(parent, Response.text)), on(server)))
    expect(await request(handleOf(server).port, "/")).toBe("none")
    await api.stop()
  })

  it("does not begin to serve once the application drains", async () => {
    const server = Http.createServer()
    const exits: Array<Exit.Exit<unknown>> = []
    const serveLate = Effect.scoped(HttpServer.serveEffect(Effect.succeed(Response.empty())))
    const Late = Layer.effectDiscard(
      Effect.addFinalizer(() => Effect.map(Effect.exit(serveLate), (exit) => exits.push(exit)))
    )
    const api = await launch(Layer.provide(Late, on(server)))
    expect((await api.stop()).members).toEqual({})
    expect(exits.map(Exit.hasInterrupts)).toEqual([true])
    expect(server.listening).toBe(false)
  })
})

describe("a request that comes between listen and serve", () => {
  const overHttp2 = (port: number) =>
    new Promise<string>((resolve) => {
      const session = Http2.connect(`http://127.0.0.1:${port}`)
      void session
        .request()
        .toArray()
        .then((chunks) => (session.close(), resolve(chunks.join(""))))
    })

  const startWithEarlyRequest = async (
    server: Net.Server,
    send: (port: number) => Promise<string>,
    then = Effect.void
  ) => {
    let answer!: Promise<string>
    const Slow = Layer.effectDiscard(
      Effect.gen(function* () {
        answer = send(handleOf(server).port)
        yield* Effect.promise(() => accepted(server))
        yield* Effect.sleep(30)
        yield* then
      })
    )
    const api = await launch(Hello().pipe(Layer.provide(Slow), Layer.provide(on(server))))
    return { ...api, answer }
  }

  it.each([
    ["HTTP/1.1", () => Http.createServer(), (port: number) => request(port, "/")],
    ["HTTPS", () => Https.createServer(certificate()), (port: number) => request(port, "/", certificate())],
    ["HTTP/2", () => Http2.createServer(), overHttp2]
  ])("waits, and is answered by the handler (%s)", async (_, makeServer, send) => {
    const api = await startWithEarlyRequest(makeServer(), send)
    expect(await api.answer).toBe("hello")
    await api.stop()
  })

  it("gets 503 if the start fails", async () => {
    const server = Http.createServer()
    const api = await startWithEarlyRequest(server, (port) => request(port, "/"), Effect.die("no"))
    expect(await api.answer).toBe("503")
    expect((await api.ended).errors).toEqual(["no"])
    expect(server.listening).toBe(false)
  })

  it.effect("gets 503 after ten seconds, and a later one waits again", () =>
    Effect.gen(function* () {
      const server = Http.createServer()
      const services = yield* Layer.build(on(server))
      const send = Effect.promise(async () => {
        await until(() => new Promise((resolve) => server.getConnections((_, count) => resolve(count === 0))))
        const answer = request(handleOf(server).port, "/")
        await accepted(server)
        return { answer }
      })
      const first = yield* send
      yield* TestClock.adjust("10 seconds")
      expect(yield* Effect.promise(() => first.answer)).toBe("503")
      const second = yield* send
      yield* TestClock.adjust("9 seconds")
      yield* Effect.provide(Layer.build(Hello()), services)
      expect(yield* Effect.promise(() => second.answer)).toBe("hello")
    })
  )

  it.effect("does not wait on a server that has a handler of its own", () =>
    Effect.gen(function* () {
      const server = Http.createServer((_, response) => response.end("own"))
      yield* Layer.build(on(server))
      expect(yield* Effect.promise(() => request(handleOf(server).port, "/"))).toBe("own")
    })
  )
})

describe("Server.layer with no Lifecycle", () => {
  const build = Effect.fnUntraced(function* (app: Effect.Effect<Response.HttpServerResponse, unknown, any>) {
    const logs = captureLogs()
    const server = Http.createServer()
    const scope = yield* Scope.make()
    const Api = Layer.provide(HttpServer.serve(app), on(server))
    yield* Effect.provide(Layer.buildWithScope(Api, scope), logs.layer)
    const close = Effect.tap(
      Effect.forkChild(Scope.close(scope, Exit.void)),
      eventually(() => !server.listening)
    )
    return { ...handleOf(server), close, logs }
  })

  it.effect("drains when its Scope closes", () =>
    Effect.gen(function* () {
      const { app, release, seen } = script()
      const { close, logs, port } = yield* build(app)
      const answer = request(port, "/held")
      yield* eventually(() => seen.length === 1)
      const closing = yield* close
      yield* TestClock.adjust("19 seconds")
      release()
      expect(yield* Effect.promise(() => answer)).toBe("/held")
      yield* Fiber.join(closing)
      expect(logs.lines).toEqual([])
    })
  )

  it.effect("cuts after twenty seconds, abandons a stuck handler a second later, and logs both", () =>
    Effect.gen(function* () {
      const { close, logs, port, server } = yield* build(Effect.uninterruptible(Effect.never))
      const answer = request(port, "/")
      yield* Effect.promise(() => once(server, "request"))
      const closing = yield* close
      yield* TestClock.adjust("20 seconds")
      expect(yield* Effect.promise(() => answer)).toBe("ECONNRESET")
      yield* TestClock.adjust("1 second")
      yield* Fiber.join(closing)
      expect(logs.text()).toMatch(/did not drain in time[^]*was abandoned/)
    })
  )

  it.live("abandons no handler that ends when it is cut", () =>
    Effect.gen(function* () {
      const { app, seen } = script()
      const [server, logs] = [Http.createServer(), captureLogs()]
      const Api = HttpServer.serve(app).pipe(Layer.provide(on(server, { grace: 20 })), Layer.provide(logs.layer))
      const ask = Effect.sync(() => void request(handleOf(server).port, "/endless"))
      yield* Effect.scoped(Effect.all([Layer.build(Api), ask, eventually(() => seen.length === 1)]))
      expect(logs.text()).toContain("did not drain in time")
      expect(logs.text()).not.toContain("abandoned")
    })
  )

  it.effect("logs it when the server ends by itself", () =>
    Effect.gen(function* () {
      const { close, logs, server } = yield* build(script().app)
      server.close()
      yield* eventually(() => logs.text().includes("was closed while it should have served"))
      yield* Fiber.join(yield* close)
    })
  )

  it.effect("serves one handler at a time, and listens again for the next", () =>
    Effect.gen(function* () {
      const path = socketPath()
      const http = Context.get(yield* Layer.build(Server.layer(Http.createServer, { path })), HttpServer.HttpServer)
      expect(http.address).toMatchObject({ path })
      for (const text of ["one", "two"]) {
        yield* Effect.gen(function* () {
          const app = Effect.succeed(Response.text(text))
          yield* http.serve(app)
          expect(Exit.hasDies(yield* Effect.exit(http.serve(app)))).toBe(true)
          expect(yield* Effect.promise(() => request(0, "/", { socketPath: path }))).toBe(text)
        }).pipe(Effect.scoped)
      }
      const squatter = Http.createServer().listen(path)
      const defect = yield* Effect.catchDefect(http.serve(Effect.never), Effect.succeed)
      expect(defect).toMatchObject({ _tag: "ServeError", address: path })
      squatter.close()
    })
  )
})
