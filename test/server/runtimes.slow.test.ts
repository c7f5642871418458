import { describe, expect, it } from "@effect/vitest"
import { once } from "node:events"
import * as Net from "node:net"
import { setTimeout as sleep } from "node:timers/promises"
import { WebSocket } from "ws"
import { freePort } from "../support/process.ts"
import { connect, get, listenTo, load, request } from "./clients.ts"
import { bigBytes, until } from "./harness.ts"
import { beginDownload, bunAndDeno, extract, onPublicApi, startServer } from "./programs.ts"
import { protocolScenarios, startProtocols } from "./protocols.ts"

const runtimes = [...bunAndDeno(), ["Node, on public API alone", onPublicApi] as const]

const env = { RENAMED: "._httpMessage" }

/** Longer than a connection that seems idle is kept, so that a busy one which was taken for idle is gone. */
const outlastLinger = () => sleep(1200)

describe.for(runtimes)("on %s", ([runtime, command]) => {
  const test = it.runIf(command !== undefined)
  const startFixture = async (fixture: string, settings: Record<string, string> = {}) =>
    startServer([...command!, `test/server/fixtures/${fixture}.ts`], await freePort(), { ...env, ...settings })

  describe.for(["http", "router"])("the %s server", (fixture) => {
    test("loses no request of busy and of racing clients", async () => {
      // On a busy machine a client can stall for longer than the default linger.
      const api = await startFixture(fixture, { LINGER_MS: "10000" })
      const loads = [load(api.port, "/work?ms=20", 16), load(api.port, "/work?ms=0", 16)]
      await Promise.all(loads.map(({ warm }) => warm))
      await api.stop()
      for (const { outcomes } of loads) expect(await outcomes).toEqual({ ok: expect.any(Number), ECONNREFUSED: 16 })
      const { code, output } = await api.exit
      expect(code).toBe(0)
      expect(output.match(/drain on public API alone/g)).toHaveLength(1)
    })

    test("answers requests in flight, half sent, pipelined and slowly read, and drops a silent client", async () => {
      const api = await startFixture(fixture)
      const [silent, half, pipelined, inFlight] = await Promise.all([1, 2, 3, 4].map(() => connect(api.port)))
      half.send("GET /work?ms=0 HTTP/1.1\r\nHo")
      pipelined.send(get("/work?ms=1500").repeat(3))
      inFlight.send(get("/work?ms=1500"))
      const download = await beginDownload(api.port, `/big?bytes=${bigBytes}`)

      await api.stop()
      expect(await silent.closed).toBe("")
      await outlastLinger()
      half.send("st: test\r\n\r\n")
      expect(await half.closed).toMatch(/^HTTP\/1.1 200[^]*ok$/)
      expect(await inFlight.closed).toMatch(/^HTTP\/1.1 200[^]*ok$/)
      expect((await pipelined.closed).match(/HTTP\/1.1 200/g)).toHaveLength(3)
      expect(await download()).toBe(bigBytes)
      expect((await api.exit).code).toBe(0)
    })

    test("answers a client that connected before the stop and sends its first byte after it", async () => {
      const api = await startFixture(fixture, { LINGER_MS: "10000" })
      const client = await connect(api.port)
      await api.stop()
      await sleep(50)
      client.send(get("/work?ms=0"))
      expect(await client.closed).toMatch(/^HTTP\/1.1 200[^]*ok$/)
      expect((await api.exit).code).toBe(0)
    })

    test("cuts an endless answer at the deadline, and exits 1", async () => {
      const api = await startFixture(fixture, { GRACE_MS: "700" })
      const endless = listenTo(Net.connect(api.port, "127.0.0.1"))
      endless.send(get("/endless"))
      await endless.received("200")
      await api.stop()
      expect(await api.exit).toMatchObject({ code: 1, output: expect.stringContaining("did not end in time") })
    })
  })

  protocolScenarios(command, env, runtime === "Bun")

  test("the README's program does every job that it accepted, and then closes its database", async () => {
    const { file, port } = await extract("README.md", "# effect-ensemble")
    const app = await startServer([...command!, file], port, env)
    const answers = await Promise.all(Array.from({ length: 15 }, () => request(port, "/jobs", { method: "POST" })))
    expect(answers).toEqual(Array(15).fill("202"))
    await app.stop()
    expect(await app.exit).toMatchObject({ code: 0, output: expect.stringContaining("closed with 15 rows") })
  })

  test("Health guards its details, and answers until the drain has ended", async () => {
    const health = await freePort()
    const api = await startFixture("health", { HEALTH_PORT: String(health) })
    const statusOf = async (path: string, headers: Record<string, string> = {}) =>
      (await fetch(`http://127.0.0.1:${health}${path}`, { headers })).status
    const all = (...paths: Array<string>) => Promise.all(paths.map((path) => statusOf(path)))
    await until(async () => (await statusOf("/readyz")) === 200)
    expect(await all("/livez", "/metrics", "/status", "/")).toEqual([200, 200, 200, 200])
    expect(await statusOf("/status", { "x-forwarded-for": "192.0.2.1" })).toBe(401)
    expect(await statusOf("/status?stacks", { "x-forwarded-for": "192.0.2.1", authorization: "Bearer secret" })).toBe(
      200
    )
    const download = await beginDownload(api.port, `/big?bytes=${bigBytes}`)

    await api.stop()
    expect(await all("/livez", "/readyz")).toEqual([200, 503])
    expect(await download()).toBe(bigBytes)
    expect((await api.exit).code).toBe(0)
  })

  test("an RPC call in flight is answered, and its WebSocket then closes with 1001", async () => {
    const { file, port } = await extract("docs/frameworks.md", "## HttpApi and RpcServer")
    const shop = await startServer([...command!, file], port, env)
    const socket = new WebSocket(`ws://127.0.0.1:${port}/rpc`)
    const messages: Array<string> = []
    const closed = once(
      socket.on("message", (data: Buffer) => messages.push(data.toString())),
      "close"
    )
    await once(socket, "open")
    socket.send(JSON.stringify({ _tag: "Request", id: "1", tag: "checkout", payload: null, headers: [] }))
    await shop.waitFor(/charging/)
    await shop.stop()
    expect((await closed)[0]).toBe(1001)
    expect(messages).toEqual([expect.stringContaining("paid")])
    expect((await shop.exit).code).toBe(0)
  })
})

describe("what is assumed of Node's private state", () => {
  it.for([
    [".parser", "socket.parser"],
    ["http.server.connections", "the server's list of parsers"],
    ["._httpMessage", "socket._httpMessage"],
    [".incoming", "parser.incoming"],
    ["._storeHeader", "TypeError"],
    ["._header", "TypeError"],
    ["._parent", "tlsSocket._parent"]
  ])("is found to fail if %s is renamed, and a request in flight is still answered", async ([name, named]) => {
    const { exit, ports, release, stop, waitFor } = await startProtocols(onPublicApi, { RENAMED: name })
    const [idle, answer] = [await connect(ports.http), request(ports.http, "/held")]
    await waitFor(/asked for/)
    await stop()
    await idle.closed
    release()
    expect(await answer).toBe("/held")
    const { code, output } = await exit
    // The last letter is renamed in the message too.
    expect(output.match(/drain on public API alone.*/g)).toEqual([expect.stringContaining(named.slice(0, -1))])
    expect(code).toBe(0)
  })

  it.for(["._handle", '(server, "sessions', ".pauseOnConnect", "connectionsCheckingInterval"])(
    "may lack %s, and no request of busy clients is lost",
    async (name) => {
      const { exit, ports, stop } = await startProtocols(onPublicApi, { RENAMED: name, LINGER_MS: "10000" })
      const { outcomes, warm } = load(ports.http, "/ok", 16)
      await warm
      await stop()
      expect(await outcomes).toEqual({ "/ok": expect.any(Number), ECONNREFUSED: 16 })
      expect(await exit).toMatchObject({ code: 0, output: expect.not.stringContaining("public API") })
    }
  )
})
