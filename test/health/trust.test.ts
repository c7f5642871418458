import { describe, expect, it } from "@effect/vitest"
import { Effect, Layer } from "effect"
import { Lifecycle } from "effect-ensemble"
import * as Health from "effect-ensemble/Health"
import { HttpRouter, HttpServerResponse } from "effect/http"
import { once } from "node:events"
import net from "node:net"
import { pipeline } from "node:stream"
import { onTestFinished } from "vitest"
import { defectOf } from "../support/application.ts"
import { bearer, request, serve, serveMounted, token } from "./harness.ts"

/** The statuses of the routes through a proxy that rewrites nothing, for a client that names the host "localhost". */
const throughProxy = async (app, headers = {}) => {
  const proxy = net.createServer((client) => pipeline(client, net.connect(app.port, "127.0.0.1"), client, () => {}))
  onTestFinished(() => void proxy.close())
  await once(proxy.listen(0, "127.0.0.1"), "listening")
  const ask = (path) => request(proxy.address().port, path, { headers: { host: "localhost", ...headers } })
  return Promise.all(["/livez", "/readyz", "/metrics", "/status", "/"].map(async (path) => (await ask(path)).status))
}

describe("trustLocal", () => {
  it.for([undefined, true])("as %s lets the client of a silent proxy pass for local", async (trustLocal) => {
    expect(await throughProxy(await serve(Layer.empty, { token, trustLocal }))).toEqual([200, 200, 200, 200, 200])
  })

  it("as false shows the details only to the token", async () => {
    const app = await serve(Layer.empty, { token, trustLocal: false })
    expect(await throughProxy(app)).toEqual([200, 200, 200, 401, 401])
    expect(await throughProxy(app, bearer)).toEqual([200, 200, 200, 200, 200])
    expect((await app.get("/status")).status).toBe(401)
  })

  it("as false with no token shows the details to nobody, and says why", async () => {
    const app = await serve(Layer.empty, { trustLocal: false })
    expect(await throughProxy(app, bearer)).toEqual([200, 200, 200, 403, 403])
    expect((await app.get("/status")).body).toContain("trustLocal is false")
  })

  it.for([true, false])("as %s makes no request local on the application's router", async (trustLocal) => {
    expect(await throughProxy(await serveMounted({ token, trustLocal }))).toEqual([200, 200, 200, 401, 401])
  })

  it.effect("must be a boolean, so that the text of a variable cannot turn it on", () =>
    Effect.gen(function* () {
      const health = Health.layer({ port: 0, trustLocal: "false" })
      expect(yield* defectOf(Lifecycle.use(health, Effect.void))).toContain('trustLocal is "false", expected true or')
    })
  )
})

it("the router logs no probe, ready or not, and still logs other requests", async () => {
  const Home = HttpRouter.add("GET", "/", HttpServerResponse.text("home"))
  const app = await serveMounted({ token, prefix: "/ops" }, Home, { delay: "5 seconds" })
  const logged = () => JSON.stringify(app.logs.lines).split("Sent HTTP response").length - 1
  for (const path of ["/ops/livez", "/ops/readyz"]) {
    for (const method of ["GET", "HEAD"]) expect((await request(app.port, path, { method })).status).toBe(200)
  }
  await app.shutdown()
  expect((await app.get("/ops/readyz")).status).toBe(503)
  await Promise.all([app.get("/"), app.get("/ops/status")])
  await app.inside(Effect.void)
  expect(logged()).toBe(2)
})
