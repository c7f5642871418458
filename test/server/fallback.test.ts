// The runtime is checked once for each copy of the package, so these tests load copies of their own.
import { afterAll, beforeAll, describe, expect, it } from "@effect/vitest"
import { once } from "node:events"
import * as Http from "node:http"
import * as Http2 from "node:http2"
import * as Https from "node:https"
import * as Net from "node:net"
import { onTestFinished, vi } from "vitest"
import { WebSocket, WebSocketServer } from "ws"
import { connect, connectionHeaders, get, listenTo, load, request } from "./clients.ts"
import { bigBytes, certificate, clean, forced, never, noop, socketPath, until } from "./harness.ts"
import { beginDownload } from "./programs.ts"

afterAll(() => void vi.resetModules())

/** Loads the package and starts its first server while the runtime is in disguise. `disguise` returns its undoing. */
const loadWith = async (disguise: () => () => void) => {
  vi.resetModules()
  const undo = disguise()
  try {
    const harness = await import("./harness.ts")
    const [Actor, Server] = [await import("effect-ensemble/Actor"), await import("effect-ensemble/Server")]
    const first = await harness.serve("node", Http.createServer())
    await first.stop()
    return { ...harness, Actor, Server, warnings: first.logs.text().match(/.*public API alone.*/g) }
  } finally {
    undo()
  }
}

const withoutParserList = () => {
  const symbolsOf = Object.getOwnPropertySymbols
  const spy = vi
    .spyOn(Object, "getOwnPropertySymbols")
    .mockImplementation((owner) => symbolsOf(owner).filter((key) => key.description !== "http.server.connections"))
  return () => spy.mockRestore()
}

/** Node's own `close` does to connections what Bun's does. */
const likeBun = () => {
  const value = (other: object) => other !== Http.Server.prototype && Net.Server.prototype.isPrototypeOf(other)
  Object.defineProperty(Net.Server, Symbol.hasInstance, {
    value(this: new () => object, other: object) {
      return this === Net.Server ? value(other) : Function.prototype[Symbol.hasInstance].call(this, other)
    },
    configurable: true
  })
  return () => void Reflect.deleteProperty(Net.Server, Symbol.hasInstance)
}

let copy: Awaited<ReturnType<typeof loadWith>>

describe("on a Node whose private state has changed", () => {
  beforeAll(async () => void (copy = await loadWith(withoutParserList)))

  it("says once what is weaker", async () => {
    expect(copy.warnings).toEqual([expect.stringMatching(/list of parsers.*a client that pipelines/)])
    const second = await copy.serve("layer", Http.createServer())
    await second.stop()
    expect(second.logs.text()).not.toContain("public API")
  })

  describe.each([
    ["node", false, () => Http.createServer()],
    ["layer", false, () => Http.createServer()],
    ["layer", true, () => Https.createServer(certificate())],
    ["node", true, () => Http2.createSecureServer({ ...certificate(), allowHTTP1: true })]
  ] as const)("Server.%s (TLS: %s)", (by, secure, makeServer) => {
    it("waits for an answer, a head and a body, and for no idle connection", async () => {
      const api = await copy.serve(by, makeServer(), { linger: 20 })
      const open = () => connect(api.port, secure)
      const [held, head, body, idle, silent] = [await open(), await open(), await open(), await open(), await open()]
      held.send(get("/held"))
      head.send("GET /head HTTP/1.1\r\nHo")
      body.send("POST /echo HTTP/1.1\r\nHost: test\r\nContent-Length: 10\r\n\r\nfirst")
      idle.send("POST /echo HTTP/1.1\r\nHost: test\r\nTransfer-Encoding: chunked\r\n\r\n4\r\nonce\r\n0\r\n\r\n")
      await Promise.all([idle.received("once"), until(() => api.seen.length === 3)])
      void api.stop()
      await Promise.all([idle.closed, silent.closed])

      head.send("st: test\r\n\r\n")
      body.send("-last")
      api.release()
      expect(await head.closed).toMatch(/\/head$/)
      expect(await body.closed).toMatch(/first-last$/)
      expect(connectionHeaders(await held.closed)).toEqual(["close"])
      expect((await api.ended).members).toEqual({ api: clean })
    })

    it("loses no request of busy clients", async () => {
      const api = await copy.serve(by, makeServer(), { linger: never })
      const { outcomes, warm } = load(api.port, "/ok", 8, secure)
      await warm
      expect((await api.stop()).members).toEqual({ api: clean })
      expect(await outcomes).toEqual({ "/ok": expect.any(Number), ECONNREFUSED: 8 })
    })
  })

  it("answers the requests that come behind one in flight, and says close on the last", async () => {
    const api = await copy.serve("node", Http.createServer(), { linger: never })
    const client = await connect(api.port)
    client.send(get("/held"))
    await until(() => api.seen.length === 1)
    void api.stop()
    await api.portFreed()
    client.send(get("/second") + get("/held"))
    await until(() => api.seen.length === 3)
    api.release()
    expect(connectionHeaders(await client.closed).map((header) => header === "close")).toEqual([false, false, true])
    expect((await api.ended).members).toEqual({ api: clean })
  })

  it("runs no request that comes behind an answer which has said close", async () => {
    const api = await copy.serve("node", Http.createServer(), { linger: never })
    const client = await connect(api.port)
    void api.stop()
    await api.portFreed()
    client.send(get("/begun"))
    await client.received("first")
    client.send(get("/behind"))
    await once(client.socket.end(), "finish")
    await client.closed
    expect(api.seen).toEqual(["/begun"])
    expect((await api.ended).members).toEqual({ api: clean })
  })

  it("keeps a WebSocket until the deadline, and counts it", async () => {
    const server = Http.createServer()
    const sockets = new WebSocketServer({ server })
    const api = await copy.serve("node", server, { linger: 0, grace: 200 })
    const client = new WebSocket(`ws://127.0.0.1:${api.port}`).on("error", noop)
    const closed = once(client, "close")
    await Promise.all([once(sockets, "connection"), once(client, "open")])
    expect((await api.stop()).members).toEqual({ api: forced(1) })
    expect((await closed)[0]).toBe(1001)
  })

  it("answers over TLS on a Unix socket, whose clients have no address", async () => {
    const { handler, release, seen } = copy.script()
    const path = socketPath()
    const actor = copy.Server.node("api", () => Https.createServer(certificate(), handler), { path, linger: 20 })
    const api = await copy.launch(copy.Actor.layer(actor))
    const answer = request(0, "/held", { socketPath: path, ca: certificate().ca })
    await until(() => seen.length === 1)
    void api.stop()
    release()
    expect(await answer).toBe("/held")
    expect((await api.ended).members).toEqual({ api: clean })
  })

  it("leaves the connections of a plain net server open, however quiet", async () => {
    const server = Net.createServer()
    const actor = copy.Server.node("api", () => server, { ...copy.loopback, linger: 0, grace: 200 })
    const api = await copy.launch(copy.Actor.layer(actor))
    listenTo(Net.connect(copy.handleOf(server).port, "127.0.0.1"))
    await once(server, "connection")
    expect((await api.stop()).members).toEqual({ api: forced(1) })
  })
})

it.each([
  ["socket._httpMessage", "assignSocket"],
  ["response._storeHeader", "flushHeaders"]
] as const)("names %s if the trial request finds it at fault", async (name, method) => {
  const first = vi.spyOn(Http.ServerResponse.prototype, method).mockImplementationOnce(noop)
  const { warnings } = await loadWith(() => () => first.mockRestore())
  expect(warnings).toEqual([expect.stringContaining(name)])
})

it("answers the connections that the kernel has queued, when it waits by timers as on Deno", async () => {
  copy = await loadWith(() => {
    Reflect.set(process.versions, "deno", "2")
    return () => void Reflect.deleteProperty(process.versions, "deno")
  })
  const api = await copy.serve("node", Http.createServer(), { linger: never })
  const answers = Array.from({ length: 20 }, () => request(api.port, "/ok"))
  await once(api.server, "connection")
  expect((await api.stop()).members).toEqual({ api: clean })
  expect(await Promise.all(answers)).toEqual(Array(20).fill("/ok"))
})

it("finds the HTTP connections of a server that listens already, without process._getActiveHandles", async () => {
  copy = await loadWith(() => noop)
  const list = Object.getOwnPropertyDescriptor(process, "_getActiveHandles")!
  onTestFinished(() => void Object.defineProperty(process, "_getActiveHandles", list))
  Reflect.deleteProperty(process, "_getActiveHandles")
  const server = Http.createServer().listen(0, "127.0.0.1")
  await once(server, "listening")
  const [idle] = await Promise.all([connect(copy.handleOf(server).port), once(server, "connection")])
  const api = await copy.launch(copy.Actor.layer(copy.Server.node("api", () => server, { linger: 0 })))
  expect((await api.stop()).members).toEqual({ api: clean })
  expect(await idle.closed).toBe("")
})

describe("where a server closes connections together with its port, as on Bun", () => {
  beforeAll(async () => void (copy = await loadWith(likeBun)))

  it("says so", () => expect(copy.warnings).toEqual([expect.stringContaining("Idle connections close with the port")]))

  it("keeps the port open until an answer has been flushed, and answers meanwhile", async () => {
    const api = await copy.serve("node", Http.createServer(), { linger: 20 })
    const [idle, download] = [await connect(api.port), await beginDownload(api.port, "/big")]
    void api.stop()
    await idle.closed
    expect(await request(api.port, "/meanwhile")).toBe("/meanwhile")
    expect(await download()).toBe(bigBytes)
    expect((await api.ended).members).toEqual({ api: clean })
    expect(await request(api.port, "/")).toBe("ECONNREFUSED")
  })

  it("answers over TLS a request that comes while idle connections linger", async () => {
    const api = await copy.serve("layer", Https.createServer(certificate()), { linger: never })
    const client = await connect(api.port, true)
    client.send("GET /late HTTP/1.1\r\nHo")
    void api.stop()
    client.send("st: test\r\n\r\n")
    await client.received("/late")
    client.socket.destroy()
    expect((await api.ended).members).toEqual({ api: clean })
  })

  it("flushes an answer though the server is closed before the drain", async () => {
    const api = await copy.serve("node", Http.createServer(), { linger: 20 })
    const download = await beginDownload(api.port, "/big")
    api.server.close()
    expect(await download()).toBe(bigBytes)
    expect((await api.ended).errors).toMatchObject([{ _tag: "EndedError" }])
  })

  it("closes the port at the deadline, and counts the answer that was not flushed", async () => {
    const api = await copy.serve("node", Http.createServer(), { linger: 0, grace: 200 })
    await beginDownload(api.port, "/big")
    expect((await api.stop()).members).toEqual({ api: forced(1) })
    expect(await request(api.port, "/")).toBe("ECONNREFUSED")
  })
})

it("warns once where stack traces do not tell RpcServer's WebSockets from others", async () => {
  copy = await loadWith(() => noop)
  const api = await copy.serve("layer", Http.createServer(), { linger: 0 })
  const prepare = Object.getOwnPropertyDescriptor(Error, "prepareStackTrace")!
  onTestFinished(() => void Object.defineProperty(Error, "prepareStackTrace", prepare))
  Error.prepareStackTrace = () => "hidden"
  for (const path of ["/first", "/second"]) {
    const client = await connect(api.port)
    client.send(`GET ${path} HTTP/1.1\r\nHost: test\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n`)
    await client.received(path)
    client.socket.destroy()
  }
  await api.stop()
  expect(api.logs.text().match(/cannot be told from others/g)).toHaveLength(1)
})
