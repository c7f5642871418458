import { describe, expect, it } from "@effect/vitest"
import * as Actor from "effect-ensemble/Actor"
import * as Lifecycle from "effect-ensemble/Lifecycle"
import * as Server from "effect-ensemble/Server"
import * as Effect from "effect/Effect"
import * as HttpServer from "effect/http/HttpServer"
import * as Layer from "effect/Layer"
import * as Metric from "effect/Metric"
import * as PrometheusMetrics from "effect/observability/PrometheusMetrics"
import { spawnSync } from "node:child_process"
import * as Http from "node:http"
import { findBinary } from "../support/binary.ts"
import { connect, request } from "./clients.ts"
import { eventually, handleOf, launch, loopback, script, until } from "./harness.ts"

const promtool = findBinary("promtool")

/** A registry of the test's own, and what Prometheus would read from it. */
const makeRegistry = () => {
  const Registry = Layer.succeed(Metric.MetricRegistry, new Map())
  const scrape = () => Effect.runSync(Effect.provide(PrometheusMetrics.format(), Registry))
  const lines = () => scrape().match(/^(# \w+ )?ensemble_server_.*/gm) ?? []
  return {
    Registry,
    lines,
    samples: () =>
      lines()
        .filter((line) => !line.startsWith("#"))
        .toSorted()
  }
}

const samplesOf = (open: number, cut: number, path = "api") => [
  `ensemble_server_connections_cut_total{path="${path}"} ${cut}`,
  `ensemble_server_connections{path="${path}"} ${open}`
]

describe.each(["node", "layer"] as const)("the metrics of Server.%s", (by) => {
  const start = async () => {
    const { app, handler, seen } = script()
    const registry = makeRegistry()
    const server = by === "node" ? Http.createServer(handler) : Http.createServer()
    const options = { ...loopback, grace: 100, linger: 20 }
    const Api =
      by === "node"
        ? Actor.layer(Server.node("api", () => server, options))
        : Layer.provide(
            HttpServer.serve(app),
            Server.layer(() => server, { ...options, name: "api" })
          )
    const api = await launch(Layer.provide(Api, registry.Registry))
    const reaches = (open: number, cut: number) => until(() => `${registry.samples()}` === `${samplesOf(open, cut)}`)
    return { ...api, ...registry, reaches, seen, port: () => handleOf(server).port }
  }

  it("follow the open connections, and count those that were cut, across a restart", async () => {
    const api = await start()
    expect(api.samples()).toEqual(samplesOf(0, 0))
    const idle = await connect(api.port())
    void request(api.port(), "/endless")
    await api.reaches(2, 0)
    idle.socket.destroy()
    await api.reaches(1, 0)
    await until(() => api.seen.length === 1)

    await api.run(Effect.exit(Lifecycle.restart("api")))
    await api.reaches(0, 1)
    void request(api.port(), "/endless")
    await until(() => api.seen.length === 2)
    expect(api.samples()).toEqual(samplesOf(1, 1))
    await api.stop()
    expect(api.samples()).toEqual(samplesOf(0, 2))
  })

  it.runIf(promtool)("pass promtool", async () => {
    const api = await start()
    await api.stop()
    expect(api.lines()).toHaveLength(6)
    const input = `${api.lines().join("\n")}\n`
    expect(spawnSync(promtool!, ["check", "metrics"], { input, encoding: "utf8" })).toMatchObject({
      status: 0,
      stderr: ""
    })
  })
})

describe("the metrics of Server.layer with no Lifecycle", () => {
  it.effect.each(["shop", undefined])("are kept only under a name (%s)", (name) =>
    Effect.gen(function* () {
      const { Registry, samples } = makeRegistry()
      const { app, seen } = script()
      const server = Http.createServer()
      const Listener = Server.layer(() => server, { ...loopback, name, linger: 0 })
      yield* Layer.build(HttpServer.serve(app).pipe(Layer.provide(Listener), Layer.provide(Registry)))
      const client = yield* Effect.promise(() => connect(handleOf(server).port))
      client.send("GET / HTTP/1.1\r\nHost: test\r\n\r\n")
      yield* eventually(() => seen.length === 1)
      expect(samples()).toEqual(name === undefined ? [] : samplesOf(1, 0, name))
      client.socket.destroy()
    })
  )
})
