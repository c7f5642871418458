import * as NodeSocket from "@effect/platform-node/NodeSocket"
import { describe, expect, it } from "@effect/vitest"
import * as grpc from "@grpc/grpc-js"
import { Effect, Layer, Schema } from "effect"
import { Rpc, RpcClient, RpcGroup, RpcSerialization } from "effect/rpc"
import { buildSync } from "esbuild"
import { once } from "node:events"
import { setTimeout as sleep } from "node:timers/promises"
import { io } from "socket.io-client"
import { onTestFinished } from "vitest"
import { WebSocket } from "ws"
import { connect, get } from "./clients.ts"
import { noop } from "./harness.ts"
import { beginDownload, bunAndDeno, extract, startServer } from "./programs.ts"

const size = 24_000_000

const runtimes = [["Node", [process.execPath]] as const, ...bunAndDeno()]

const bundle = (file: string) => {
  const outfile = file.replace(/ts$/, "mjs")
  buildSync({
    entryPoints: [file],
    outfile,
    bundle: true,
    minify: true,
    platform: "node",
    format: "esm",
    conditions: ["effect-ensemble-source"],
    banner: {
      js: 'import { createRequire as makeRequire } from "node:module"; const require = makeRequire(import.meta.url);'
    }
  })
  return outfile
}

// A process exits 0 only if its drain has ended within the grace.
describe.for(runtimes)("the recipes of docs/frameworks.md, on %s", ([, command]) => {
  const test = it.runIf(command !== undefined)
  const startRecipe = async (heading: string, prepare = (file: string) => file) => {
    const { file, port } = await extract("docs/frameworks.md", `## ${heading}`)
    return startServer([...command!, prepare(file)], port)
  }

  test.each([
    ["as it is", undefined],
    ["bundled and minified", bundle]
  ])("HttpApi and RpcServer, %s", async (_, prepare) => {
    const shop = await startRecipe("HttpApi and RpcServer", prepare)
    const url = `ws://127.0.0.1:${shop.port}/rpc`
    const download = await beginDownload(shop.port, "/report")
    const idle = new WebSocket(url)
    const idleClosed = once(idle, "close")
    await once(idle, "open")
    const Client = RpcClient.layerProtocolSocket().pipe(
      Layer.provide([NodeSocket.layerWebSocket(url), RpcSerialization.layerJson])
    )
    const answer = RpcClient.make(RpcGroup.make(Rpc.make("checkout", { success: Schema.String }))).pipe(
      Effect.flatMap((client) => client.checkout()),
      Effect.scoped,
      Effect.provide(Client),
      Effect.runPromise
    )
    await shop.waitFor(/charging/)

    await shop.stop()
    expect(await answer).toBe("paid")
    expect((await idleClosed)[0]).toBe(1001)
    expect(await download()).toBe(size + '""'.length)
    expect((await shop.exit).code).toBe(0)
  })

  test("Express with socket.io", async () => {
    const shop = await startRecipe("Express with socket.io")
    const download = await beginDownload(shop.port, "/report")
    const clients = (["websocket", "polling"] as const).map((transport) =>
      io(`http://127.0.0.1:${shop.port}`, { transports: [transport], forceNew: true, reconnection: false })
    )
    const next = (event: string) =>
      Promise.all(clients.map((client) => new Promise((done) => client.once(event, done))))
    await next("hello")
    const reasons = next("disconnect")

    await shop.stop()
    // After either reason a client reconnects, unlike after "io server disconnect".
    for (const reason of await reasons) expect(reason).toMatch(/^transport (close|error)$/)
    expect(await download()).toBe(size)
    expect((await shop.exit).code).toBe(0)
  })

  test("Fastify", async () => {
    const shop = await startRecipe("Fastify")
    await shop.waitFor(/onListen/)
    const download = await beginDownload(shop.port, "/report")
    const late = await connect(shop.port)
    late.send("GET /missing HTTP/1.1\r\nHo")
    const chat = new WebSocket(`ws://127.0.0.1:${shop.port}/chat`)
    const closed = once(chat, "close")
    await once(chat, "message")

    await shop.stop()
    await shop.waitFor(/preClose/)
    // The plugin's close frame has no code. With no frame it would be 1006.
    expect((await closed)[0]).toBe(1005)
    late.send("st: test\r\n\r\n")
    expect(await late.closed).toMatch(/^HTTP\/1.1 404/)
    expect(shop.output()).not.toContain("onClose")
    expect(await download()).toBe(size)
    expect(await shop.exit).toMatchObject({ code: 0, output: expect.stringContaining("onClose") })
  })

  test("Hono", async () => {
    const shop = await startRecipe("Hono")
    const download = await beginDownload(shop.port, "/report")
    const events = await connect(shop.port)
    events.send(get("/events"))
    await events.received("tick")

    await shop.stop()
    expect(await events.closed).toMatch(/data: goodbye\n\n\r\n0\r\n\r\n$/)
    expect(await download()).toBe(size)
    expect((await shop.exit).code).toBe(0)
  })

  test("grpc-js", async () => {
    const shop = await startRecipe("grpc-js")
    const client = new grpc.Client(`127.0.0.1:${shop.port}`, grpc.credentials.createInsecure(), {
      "grpc.enable_http_proxy": 0
    })
    onTestFinished(() => client.close())
    const bytes = (buffer: Buffer) => buffer
    const call = (method: string) => client.makeServerStreamRequest(method, bytes, bytes, Buffer.alloc(0))
    const [report, watch] = [call("/shop/report").on("error", noop), call("/shop/watch")]
    await Promise.all([once(report, "readable"), once(watch, "data")])
    const watched = once(watch, "status")

    await shop.stop()
    expect((await watched)[0].code).toBe(grpc.status.OK)
    // Long enough for a GOAWAY and two pings after it. To wait longer changes nothing.
    await sleep(2500)
    expect(await report.reduce((sum: number, part: Buffer) => sum + part.length, 0)).toBe(size)
    expect((await shop.exit).code).toBe(0)
  })
})
