import { describe, expect, it } from "@effect/vitest"
import * as Actor from "effect-ensemble/Actor"
import * as Server from "effect-ensemble/Server"
import { once } from "node:events"
import * as Http from "node:http"
import * as Http2 from "node:http2"
import * as Https from "node:https"
import { vi } from "vitest"
import { connect, get, request } from "./clients.ts"
import { bigBytes, certificate, clean, launch, never, serve, socketPath, until } from "./harness.ts"
import { beginDownload } from "./programs.ts"

it("close before the server listens fails as Node's does", async () => {
  const server = Http.createServer()
  const failure = Promise.withResolvers<unknown>()
  const factory = () => {
    setImmediate(() => server.close((error) => (failure.resolve(error), server.listen(0, "127.0.0.1"))))
    return server
  }
  const api = await launch(Actor.layer(Server.node("api", factory)))
  expect(await failure.promise).toMatchObject({ code: "ERR_SERVER_NOT_RUNNING" })
  expect((await api.stop()).members).toEqual({ api: clean })
})

it("a connection that the server's own code has just destroyed is not counted as cut", async () => {
  const server = Http.createServer()
  const api = await serve("node", server)
  const answer = request(api.port, "/held")
  const [{ socket }] = await once(server, "request")
  void api.stop()
  await api.portFreed()
  socket.destroy()
  server.closeAllConnections()
  expect(await answer).toBe("ECONNRESET")
  expect((await api.ended).members).toEqual({ api: clean })
})

it("a ping after the GOAWAY is answered with its payload", async () => {
  const api = await serve("node", Http2.createServer(), { linger: 0 })
  const client = Http2.connect(`http://127.0.0.1:${api.port}`)
  const answer = client.request({ ":path": "/held" }).toArray()
  const [stream] = await once(api.server, "stream")
  void api.stop()
  await once(client, "goaway")
  const payload = Buffer.from("12345678")
  const pong = await new Promise((done) => stream.session.ping(payload, (...result: Array<unknown>) => done(result)))
  expect(pong).toEqual([null, 0, payload])
  api.release()
  expect(String(await answer)).toBe("/held")
  expect((await api.ended).members).toEqual({ api: clean })
})

it("a server that is closed and at once made to listen again goes on serving", async () => {
  const api = await serve("node", Http.createServer())
  const path = socketPath()
  await once(api.server.close().listen(path), "listening")
  await new Promise(setImmediate)
  expect(await request(0, "/still", { socketPath: path })).toBe("/still")
  expect((await api.stop()).members).toEqual({ api: clean })
})

describe.each(["node", "layer"] as const)("what a framework calls on the server, under Server.%s", (by) => {
  it("close during the drain cuts no answer, and calls back after the last connection", async () => {
    const api = await serve(by, Http.createServer(), { linger: 20 })
    const download = await beginDownload(api.port, "/big")
    void api.stop()
    await api.portFreed()
    const onClosed = vi.fn<() => void>()
    api.server.close().close(onClosed)
    expect(await request(api.port, "/")).toBe("ECONNREFUSED")
    expect(onClosed).not.toHaveBeenCalled()
    expect(await download()).toBe(bigBytes)
    expect((await api.ended).members).toEqual({ api: clean })
    expect(onClosed.mock.calls).toEqual([[]])
  })

  it("close before the drain fails the server, and still flushes its answers", async () => {
    const api = await serve(by, Http.createServer(), { linger: 20 })
    const download = await beginDownload(api.port, "/big")
    api.server.close()
    expect(await request(api.port, "/")).toBe("ECONNREFUSED")
    expect(await download()).toBe(bigBytes)
    expect((await api.ended).errors).toMatchObject([{ message: expect.stringContaining("should have served") }])
  })

  it("close calls back also from within the close event", async () => {
    const api = await serve(by, Http.createServer())
    const again = new Promise((done) => api.server.prependOnceListener("close", () => api.server.close(done)))
    expect((await api.stop()).members).toEqual({ api: clean })
    await again
  })

  it("closeIdleConnections during the drain spares an answer being flushed and a request on its way", async () => {
    const server = Http.createServer()
    const api = await serve(by, server, { linger: never })
    const idle = await connect(api.port)
    idle.send(get("/first"))
    await idle.received("/first")
    const download = await connect(api.port)
    download.socket.once("data", () => download.socket.pause())
    download.send(get("/big"))
    await download.received("200")
    void api.stop()
    await api.portFreed()

    server.closeIdleConnections()
    idle.send(get("/second"))
    expect(await idle.closed).toMatch(/\/second$/)
    download.send(get("/last"))
    download.socket.resume()
    expect((await download.closed).length).toBeGreaterThan(bigBytes)
    expect((await api.ended).members).toEqual({ api: clean })
  })

  it("closeAllConnections during the drain is counted in the Report", async () => {
    const server = Http.createServer()
    const api = await serve(by, server, { linger: never })
    const idle = await connect(api.port)
    const answer = request(api.port, "/held")
    await until(() => api.seen.length === 1)
    void api.stop()
    await api.portFreed()
    server.closeAllConnections()
    expect([await answer, await idle.closed]).toEqual(["ECONNRESET", ""])
    expect((await api.ended).members.api.cut).toBe(1)
  })

  // A shutdown hook of the user's runs at the signal, when the server's turn to drain has not come.
  it("closeIdleConnections before the drain spares an answer being flushed and half of a request", async () => {
    const server = Http.createServer()
    const api = await serve(by, server, { linger: 20 })
    const half = await connect(api.port)
    half.send("GET /half HTTP/1.1\r\nHo")
    const download = await beginDownload(api.port, "/big")
    server.closeIdleConnections()
    half.send("st: test\r\n\r\n")
    await half.received("/half")
    expect(await download()).toBe(bigBytes)
    expect((await api.stop()).members).toEqual({ api: clean })
  })

  it("closeAllConnections before the drain is counted in the Report", async () => {
    const server = Http.createServer()
    const api = await serve(by, server)
    const answer = request(api.port, "/held")
    await until(() => api.seen.length === 1)
    server.closeAllConnections()
    expect(await answer).toBe("ECONNRESET")
    expect((await api.stop()).members.api.cut).toBe(1)
  })

  it.each(["closeIdleConnections", "closeAllConnections"] as const)(
    "%s works as ever while it serves",
    async (name) => {
      const server = Http.createServer({ keepAliveTimeout: 0 })
      const api = await serve(by, server)
      const client = await connect(api.port)
      client.send(get("/first"))
      await client.received("/first")
      server[name]()
      await client.closed
      expect(await request(api.port, "/second")).toBe("/second")
      expect((await api.stop()).members).toEqual({ api: clean })
    }
  )

  it.each([false, true])("headersTimeout ends a half-sent request, even after close (TLS: %s)", async (secure) => {
    const options = { headersTimeout: 0, connectionsCheckingInterval: 10 }
    const server = secure ? Https.createServer({ ...certificate(), ...options }) : Http.createServer(options)
    const api = await serve(by, server, { grace: never, linger: never })
    const half = await connect(api.port, secure)
    half.send("GET / HTTP/1.1\r\nHo")
    void api.stop()
    await api.portFreed()
    server.close()
    // It is set only now, so that it cannot run out before the drain.
    server.headersTimeout = 50
    expect(await half.closed).toMatch(/^HTTP\/1.1 408/)
    expect((await api.ended).members).toEqual({ api: clean })
  })
})
