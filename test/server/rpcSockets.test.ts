import { describe, expect, it } from "@effect/vitest"
import * as Server from "effect-ensemble/Server"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as HttpRouter from "effect/http/HttpRouter"
import * as Layer from "effect/Layer"
import * as Rpc from "effect/rpc/Rpc"
import * as RpcGroup from "effect/rpc/RpcGroup"
import * as RpcSerialization from "effect/rpc/RpcSerialization"
import * as RpcServer from "effect/rpc/RpcServer"
import * as Schema from "effect/Schema"
import * as Stream from "effect/Stream"
import * as Supervisor from "effect/Supervisor"
import { once } from "node:events"
import * as Http from "node:http"
import { WebSocket } from "ws"
import { clean, forced, handleOf, launch, loopback, never, noop, type Settings, until } from "./harness.ts"

const Calls = RpcGroup.make(
  Rpc.make("now", { success: Schema.String }),
  Rpc.make("held", { success: Schema.String }),
  Rpc.make("deferred", { success: Schema.String }),
  Rpc.make("shielded", { success: Schema.String }),
  Rpc.make("watch", { success: Schema.String, stream: true })
)

interface Setup extends Settings {
  readonly prefix?: string
  readonly supervisor?: Supervisor.Supervisor
}

const start = async ({ linger = 20, prefix, supervisor, ...options }: Setup = {}) => {
  const released = Deferred.makeUnsafe<string>()
  const seen: Array<string> = []
  const note = (tag: string) => Effect.sync(() => (seen.push(tag), tag))
  const Handlers = Calls.toLayer({
    now: () => note("now"),
    held: () => Effect.andThen(note("held"), Deferred.await(released)),
    deferred: () => Effect.as(note("deferred"), released),
    shielded: () => Rpc.uninterruptible(note("shielded")),
    watch: () =>
      Stream.concat(Stream.fromEffect(note("watch")), Stream.never).pipe(Stream.interruptWhen(Server.draining))
  })
  const Prefixed = Layer.effect(
    HttpRouter.HttpRouter,
    HttpRouter.HttpRouter.useSync((router) => (prefix === undefined ? router : router.prefixed(prefix)))
  )
  const server = Http.createServer()
  const Routes = RpcServer.layerHttp({ group: Calls, path: "/rpc" }).pipe(
    Layer.provide([Handlers, RpcSerialization.layerJson, Prefixed])
  )
  const Listener = Server.layer(() => server, { ...loopback, name: "api", linger })
  const Watching = supervisor === undefined ? Layer.empty : Supervisor.layer(supervisor)
  const api = {
    ...(await launch(Layer.provide(HttpRouter.serve(Routes), [Listener, Watching]), options)),
    ...handleOf(server)
  }

  const open = async () => {
    const socket = new WebSocket(`ws://127.0.0.1:${api.port}${prefix ?? ""}/rpc`).on("error", noop)
    const answers: Array<string> = []
    socket.on("message", (data: Buffer) => {
      const { _tag, exit, requestId } = JSON.parse(data.toString())
      if (_tag === "Chunk") socket.send(JSON.stringify({ _tag: "Ack", requestId }))
      answers.push(`${requestId} ${exit?._tag ?? _tag}`)
    })
    const closed = new Promise((resolve) => socket.on("close", (code) => resolve({ code, answers })))
    await once(socket, "open")
    const call = (tag: string) =>
      socket.send(JSON.stringify({ _tag: "Request", id: tag, tag, payload: null, headers: [] }))
    /** The server has read all that was sent before. */
    const roundTrip = () => (socket.ping(), once(socket, "pong"))
    return { answers, call, closed, roundTrip, socket }
  }
  return { ...api, open, seen, release: () => Deferred.doneUnsafe(released, Effect.succeed("done")) }
}

describe("a WebSocket of RpcServer", () => {
  it.each([undefined, "/v1"])("closes with 1001 if it is idle (prefix: %s)", async (prefix) => {
    const api = await start(prefix === undefined ? {} : { prefix })
    const client = await api.open()
    client.call("now")
    await until(() => client.answers.length === 1)
    expect((await api.stop()).members).toEqual({ api: clean })
    expect(await client.closed).toEqual({ code: 1001, answers: ["now Success"] })
  })

  it.each(["held", "deferred"])("answers a call in flight (%s), and runs none that comes too late", async (tag) => {
    const api = await start()
    const [busy, idle] = [await api.open(), await api.open()]
    busy.call(tag)
    await until(() => api.seen.length === 1)
    void api.stop()
    await idle.closed

    busy.call("now")
    busy.call("shielded")
    await busy.roundTrip()
    api.release()
    expect(await busy.closed).toEqual({ code: 1001, answers: [`${tag} Success`] })
    expect(api.seen).toEqual([tag])
    expect((await api.ended).members).toEqual({ api: clean })
    expect(api.logs.lines.filter(({ level }) => level === "Error")).toEqual([])
  })

  it("takes a call that comes within linger", async () => {
    const api = await start({ linger: never })
    const client = await api.open()
    void api.stop()
    await api.portFreed()
    client.call("now")
    await until(() => client.answers.length === 1)
    client.socket.close(1000)
    expect(await client.closed).toEqual({ code: 1000, answers: ["now Success"] })
    expect((await api.ended).members).toEqual({ api: clean })
  })

  it("leaves a Supervisor of the application's in place", async () => {
    let started = 0
    const api = await start({ supervisor: { onStart: () => started++, onEnd: noop, onBlock: noop, onUnblock: noop } })
    const client = await api.open()
    await client.roundTrip()
    const before = started
    client.call("now")
    await until(() => client.answers.length === 1)
    expect(started).toBeGreaterThan(before)
    expect((await api.stop()).members).toEqual({ api: clean })
  })

  it("closes once a stream has ended at Server.draining", async () => {
    const api = await start()
    const client = await api.open()
    client.call("watch")
    await until(() => client.answers.length === 1)
    expect((await api.stop()).members).toEqual({ api: clean })
    expect(await client.closed).toEqual({ code: 1001, answers: ["watch Chunk", "watch Success"] })
  })

  it("is cut at the deadline if a call never ends, with a close frame", async () => {
    const api = await start({ grace: 100 })
    const client = await api.open()
    client.call("held")
    await until(() => api.seen.length === 1)
    expect((await api.stop()).members).toEqual({ api: forced(1) })
    expect(await client.closed).toMatchObject({ code: 1001 })
  })
})
