import { describe, expect, it } from "@effect/vitest"
import * as Actor from "effect-ensemble/Actor"
import * as Server from "effect-ensemble/Server"
import * as Effect from "effect/Effect"
import * as HttpRouter from "effect/http/HttpRouter"
import * as Response from "effect/http/HttpServerResponse"
import * as Layer from "effect/Layer"
import * as Socket from "effect/socket/Socket"
import * as Stream from "effect/Stream"
import { addAbortListener, once } from "node:events"
import * as Http from "node:http"
import { WebSocket, WebSocketServer } from "ws"
import { connect, get, request } from "./clients.ts"
import { clean, forced, handleOf, launch, loopback, noop, until } from "./harness.ts"

// In both, the handlers under /polite say goodbye and the others do not.
const withWs = (server: Http.Server) =>
  Actor.layer(
    Server.node(
      "api",
      (draining) => {
        new WebSocketServer({ server }).on("connection", (socket, { url }) => {
          socket.on("message", (message) => socket.send(message))
          if (url === "/polite/socket") addAbortListener(draining, () => socket.close(1001))
        })
        return server.on("request", ({ url }, response) => {
          response.writeHead(200, { "content-type": "text/event-stream" }).write("data: hello\n\n")
          if (url === "/polite/events") addAbortListener(draining, () => response.end("data: goodbye\n\n"))
        })
      },
      { ...loopback, linger: 20 }
    )
  )

const withEffect = (server: Http.Server) => {
  const timeToLeave = (url: string) => (url.startsWith("/polite") ? Server.draining : Effect.never)
  const Sockets = HttpRouter.add("GET", "/:manners/socket", (request) =>
    Effect.gen(function* () {
      const socket = yield* request.upgrade
      const [reader, writer] = [yield* socket.reader, yield* socket.writer]
      yield* Effect.forkScoped(Effect.andThen(timeToLeave(request.url), writer.write(new Socket.CloseEvent(1001))))
      yield* Effect.ignore(Effect.forever(Effect.flatMap(reader.pull, writer.writeAll)))
      return Response.empty()
    })
  )
  const Events = HttpRouter.add("GET", "/:manners/events", ({ url }) => {
    const goodbye = Stream.fromEffect(Effect.as(timeToLeave(url), "data: goodbye\n\n"))
    return Effect.succeed(Response.stream(Stream.encodeText(Stream.concat(Stream.make("data: hello\n\n"), goodbye))))
  })
  return HttpRouter.serve(Layer.mergeAll(Sockets, Events)).pipe(
    Layer.provide(Server.layer(() => server, { ...loopback, name: "api", linger: 20 }))
  )
}

const openSocket = async (port: number, path: string) => {
  const socket = new WebSocket(`ws://127.0.0.1:${port}${path}`).on("error", noop)
  const echo = async (text: string) => {
    socket.send(text)
    return String((await once(socket, "message"))[0])
  }
  const code = new Promise((resolve) => socket.on("close", resolve))
  await once(socket, "open")
  await echo("hello")
  return { code, echo, socket }
}

describe.each([
  ["ws under Server.node", withWs],
  ["Effect's own upgrade under Server.layer", withEffect]
])("long-lived connections, with %s", (_, application) => {
  const start = async (grace?: number) => {
    const server = Http.createServer()
    return { ...(await launch(application(server), grace === undefined ? {} : { grace })), ...handleOf(server) }
  }

  it("lets WebSockets close with 1001, once the port is free", async () => {
    const api = await start()
    const clients = await Promise.all(Array.from({ length: 12 }, () => openSocket(api.port, "/polite/socket")))
    void api.stop()
    for (const { code } of clients) expect(await code).toBe(1001)
    expect(await request(api.port, "/")).toBe("ECONNREFUSED")
    expect((await api.ended).members).toEqual({ api: clean })
  })

  it("lets an event stream send a last event", async () => {
    const api = await start()
    const client = await connect(api.port)
    client.send(get("/polite/events"))
    await client.received("hello")
    expect((await api.stop()).members).toEqual({ api: clean })
    expect(await client.closed).toMatch(/data: goodbye\n\n\r\n0\r\n\r\n$/)
  })

  it("keeps a silent WebSocket working until it closes", async () => {
    const api = await start()
    const { echo, socket } = await openSocket(api.port, "/rude/socket")
    const witness = await connect(api.port)
    void api.stop()
    await witness.closed
    expect(await echo("still there")).toBe("still there")
    socket.close()
    expect((await api.ended).members).toEqual({ api: clean })
  })

  it("cuts those that say no goodbye at the deadline, and counts them", async () => {
    const api = await start(100)
    const { code } = await openSocket(api.port, "/rude/socket")
    const events = await connect(api.port)
    events.send(get("/rude/events"))
    await events.received("hello")
    expect((await api.stop()).members).toEqual({ api: forced(2) })
    expect(await code).toBe(1001)
    expect(await events.closed).not.toContain("goodbye")
  })
})

describe("the signal to say goodbye", () => {
  it("is given even when the stop is forced at once", async () => {
    let signal: AbortSignal | undefined
    const factory = (draining: AbortSignal) => ((signal = draining), Http.createServer())
    const api = await launch(Actor.layer(Server.node("api", factory, loopback)))
    expect(signal!.aborted).toBe(false)
    await api.force()
    await until(() => signal!.aborted)
  })

  it("never comes outside of a handler", async () => {
    const outcome = await Effect.runPromise(Effect.timeoutOption(Server.draining, 1))
    expect(outcome._tag).toBe("None")
  })
})
