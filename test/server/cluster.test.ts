import { describe, expect, it } from "@effect/vitest"
import * as Server from "effect-ensemble/Server"
import * as Effect from "effect/Effect"
import * as HttpServer from "effect/http/HttpServer"
import * as Layer from "effect/Layer"
import cluster from "node:cluster"
import * as Http from "node:http"
import { onTestFinished } from "vitest"
import { startNode } from "../support/process.ts"
import { connect, get, request } from "./clients.ts"
import { bigBytes, eventually, handleOf, loopback, script, serve, until } from "./harness.ts"

describe("a cluster worker's disconnect()", () => {
  it.each([
    ["http", "primary"],
    ["router", "worker"]
  ])("drains the %s server and exits 0, when the %s calls it", async (fixture, initiator) => {
    const { child, exit, waitFor } = startNode("test/server/fixtures/cluster.ts", [fixture, initiator])
    const [, port] = await waitFor(/Listening on http:\/\/127\.0\.0\.1:(\d+)/)
    const download = await connect(Number(port))
    download.socket.once("data", () => download.socket.pause())
    download.send(get(`/big?bytes=${bigBytes}`))
    await download.received("200")

    child.kill("SIGUSR2")
    await waitFor(/cluster disconnect/)
    download.socket.resume()
    expect((await download.closed).length).toBeGreaterThan(bigBytes)
    expect((await exit).output).toContain("The worker exited with 0")
  })
})

describe("the close with which a cluster worker disconnects", () => {
  const disconnect = (server: { close(): unknown }) => {
    Reflect.set(cluster, "worker", { exitedAfterDisconnect: true })
    onTestFinished(() => void Reflect.deleteProperty(cluster, "worker"))
    server.close()
  }

  it("stops the application, whose servers serve through its delay", async () => {
    const api = await serve("node", Http.createServer(), { delay: "1 hour" })
    disconnect(api.server)
    await until(() => api.logs.text().includes("cluster disconnect"))
    expect(await request(api.port, "/still")).toBe("/still")
    expect((await api.force()).members.api.cut).toBe(0)
  })

  it.effect("drains a server that has no Lifecycle", () =>
    Effect.gen(function* () {
      const { app, release, seen } = script()
      const server = Http.createServer()
      yield* Layer.build(
        Layer.provide(
          HttpServer.serve(app),
          Server.layer(() => server, loopback)
        )
      )
      const answer = request(handleOf(server).port, "/held")
      yield* eventually(() => seen.length === 1)
      disconnect(server)
      yield* eventually(() => !server.listening)
      release()
      expect(yield* Effect.promise(() => answer)).toBe("/held")
    })
  )
})
