import { describe, expect, it } from "@effect/vitest"
import * as grpc from "@grpc/grpc-js"
import * as Actor from "effect-ensemble/Actor"
import * as Lifecycle from "effect-ensemble/Lifecycle"
import * as Server from "effect-ensemble/Server"
import * as Effect from "effect/Effect"
import * as oldGrpc from "grpc-js-1.9"
import { addAbortListener, once } from "node:events"
import { existsSync } from "node:fs"
import * as Http2 from "node:http2"
import * as Net from "node:net"
import { setTimeout as sleep } from "node:timers/promises"
import { connect, request } from "./clients.ts"
import { certificate, clean, forced, launch, noop, socketPath, until } from "./harness.ts"
import { insecure, startRpc } from "./rpc.ts"

describe("Server.grpc", () => {
  it.each(["plain", "TLS"])("frees the port, and lets unary and streaming calls finish (%s)", async (kind) => {
    const pem = Buffer.from(certificate().cert)
    const rpc = await startRpc(
      kind === "plain"
        ? {}
        : {
            address: "localhost:0",
            credentials: grpc.ServerCredentials.createSsl(null, [{ private_key: pem, cert_chain: pem }]),
            clientCredentials: grpc.credentials.createSsl(pem)
          }
    )
    const [unary, stream] = [rpc.unary(), rpc.stream()]
    await until(() => rpc.calls.length === 2)
    void rpc.stop()
    await until(() => rpc.draining.aborted)
    expect(await request(rpc.bound.port!, "/")).toBe("ECONNREFUSED")
    await until(() => rpc.client.getChannel().getConnectivityState(false) !== grpc.connectivityState.READY)
    rpc.release()
    expect(await unary).toBe("done")
    expect(await stream).toEqual({ code: grpc.status.OK, messages: ["first", "last"] })
    expect((await rpc.ended).members).toEqual({ rpc: clean })
  })

  it.each([1, 0])("cancels an endless stream at the deadline, and counts it (channelz: %i)", async (channelz) => {
    const rpc = await startRpc({ grace: 100, serverOptions: { "grpc.enable_channelz": channelz } })
    const stream = rpc.stream()
    await until(() => rpc.calls.length === 1)
    expect((await rpc.stop()).members).toEqual({ rpc: forced(1) })
    expect(await stream).toEqual({ code: grpc.status.CANCELLED, messages: ["first"] })
    await until(() => rpc.calls[0].cancelled)
  })

  it("keeps a call in flight through the server's keepalive, which Node cannot send after a GOAWAY", async () => {
    const rpc = await startRpc({ serverOptions: { "grpc.keepalive_time_ms": 20 } })
    const stream = rpc.stream()
    await until(() => rpc.calls.length === 1)
    void rpc.stop()
    await until(() => rpc.client.getChannel().getConnectivityState(false) !== grpc.connectivityState.READY)
    // Timers fire in order, so the time of a ping has come by then.
    await sleep(100)
    rpc.release()
    expect(await stream).toEqual({ code: grpc.status.OK, messages: ["first", "last"] })
    expect((await rpc.ended).members).toEqual({ rpc: clean })
  })

  it("counts the calls that forceShutdown cuts during the drain", async () => {
    const rpc = await startRpc()
    const stream = rpc.stream()
    await until(() => rpc.calls.length === 1)
    void rpc.stop()
    await until(() => rpc.draining.aborted)
    rpc.server.forceShutdown()
    expect((await stream).code).toBe(grpc.status.CANCELLED)
    expect((await rpc.ended).members).toEqual({ rpc: { cut: 1, ending: "stopped" } })
  })

  it("ends at once when its last client resets the connection during the drain", async () => {
    const rpc = await startRpc()
    const socket = Net.connect(rpc.bound.port!, "127.0.0.1").on("error", noop)
    const session = Http2.connect("http://127.0.0.1", { createConnection: () => socket }).on("error", noop)
    const headers = { ":method": "POST", ":path": "/test/stream", "content-type": "application/grpc" }
    // Five zero bytes are an empty message.
    await once(session.request(headers).on("error", noop).end(Buffer.alloc(5)), "response")
    void rpc.stop()
    await until(() => rpc.draining.aborted)
    socket.resetAndDestroy()
    expect((await rpc.ended).members).toEqual({ rpc: clean })
  })

  it("refuses a server of grpc-js 1.9, which would refuse every call", async () => {
    const options = { ...insecure, credentials: oldGrpc.ServerCredentials.createInsecure() }
    const rpc = await launch(Actor.layer(Server.grpc("rpc", () => new oldGrpc.Server(), options)))
    const message = 'Server.grpc("rpc"): the server is of @grpc/grpc-js 1.9 or older, expected 1.10 or later'
    expect((await rpc.ended).reasons).toMatchObject([{ _tag: "Die", defect: { message } }])
  })

  it("lets a stream say goodbye", async () => {
    const rpc = await startRpc()
    const stream = rpc.stream()
    await until(() => rpc.calls.length === 1)
    addAbortListener(rpc.draining, rpc.release)
    expect((await rpc.stop()).members).toEqual({ rpc: clean })
    expect((await stream).code).toBe(grpc.status.OK)
  })

  it("is not held up by an idle client, nor by a connection that says nothing", async () => {
    const rpc = await startRpc()
    rpc.release()
    expect(await rpc.unary()).toBe("done")
    const mute = await connect(rpc.bound.port!)
    mute.socket.allowHalfOpen = true
    expect((await rpc.stop()).members).toEqual({ rpc: clean })
    mute.socket.destroy()
  })

  it("does not count an idle client as cut", async () => {
    const rpc = await startRpc()
    rpc.release()
    expect(await rpc.unary()).toBe("done")
    expect((await rpc.force()).members.rpc.cut).toBe(0)
  })

  it("is made anew by a restart", async () => {
    const servers: Array<grpc.Server> = []
    const path = socketPath()
    const make = () => (servers[servers.length] = new grpc.Server())
    const rpc = await launch(Actor.layer(Server.grpc("rpc", make, { ...insecure, address: `unix:${path}` })))
    await rpc.run(Lifecycle.restart("rpc"))
    expect([servers.length, existsSync(path)]).toEqual([2, true])
    expect((await rpc.stop()).members).toEqual({ rpc: clean })
  })

  it("serves on a Unix socket", async () => {
    const address = `unix:${socketPath()}`
    const rpc = await startRpc({ address })
    rpc.release()
    expect(rpc.bound).toEqual({ address, port: undefined })
    expect(await rpc.unary()).toBe("done")
    expect((await rpc.stop()).members).toEqual({ rpc: clean })
  })

  it("fails with the address when it cannot bind", async () => {
    const first = await startRpc()
    const { address } = first.bound
    const second = await launch(Actor.layer(Server.grpc("rpc", () => new grpc.Server(), { ...insecure, address })))
    const [error] = (await second.ended).errors
    expect(error).toBeInstanceOf(Server.ListenError)
    expect(error).toMatchObject({ address, message: expect.stringContaining("EADDRINUSE") })
    await first.stop()
  })

  it("fails when it is shut down behind the Lifecycle's back", async () => {
    const rpc = await startRpc()
    rpc.server.forceShutdown()
    expect((await rpc.ended).errors).toMatchObject([{ _tag: "EndedError", address: rpc.bound.address }])
  })

  it("needs only the public methods of a server", async () => {
    const calls: Array<string> = []
    const server: Server.GrpcServer = {
      bindAsync: (_, __, done) => done(null, 1234),
      tryShutdown: (done) => (calls.push("try"), done()),
      forceShutdown: () => void calls.push("force")
    }
    const rpc = await launch(Actor.layer(Server.grpc("rpc", () => server, insecure)))
    expect((await rpc.stop()).members).toEqual({ rpc: clean })
    expect(calls).toEqual(["try", "force"])
  })

  it("gives up a port that it gets only after the stop", async () => {
    const server = new grpc.Server()
    const bind = server.bindAsync.bind(server)
    const late = Promise.withResolvers<() => void>()
    let port = 0
    server.bindAsync = (address, credentials, done) =>
      bind(address, credentials, (error, bound) => {
        port = bound
        late.resolve(() => done(error, bound))
      })
    server.tryShutdown = (done) => done()
    server.forceShutdown = noop
    const StopMeanwhile = Effect.andThen(
      Effect.promise(() => late.promise),
      Lifecycle.shutdown()
    )
    const rpc = await launch(
      Actor.layer(
        Server.grpc("rpc", () => server, insecure),
        Actor.make("stop", StopMeanwhile)
      )
    )
    await rpc.ended
    Reflect.deleteProperty(server, "forceShutdown")
    ;(await late.promise)()
    expect(await request(port, "/")).toBe("ECONNREFUSED")
  })
})
