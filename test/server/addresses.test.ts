import { describe, expect, it } from "@effect/vitest"
import * as grpc from "@grpc/grpc-js"
import * as Actor from "effect-ensemble/Actor"
import * as Server from "effect-ensemble/Server"
import * as HttpServer from "effect/http/HttpServer"
import * as Layer from "effect/Layer"
import { once } from "node:events"
import { closeSync, existsSync, linkSync, openSync, readFileSync, rmSync, writeFileSync } from "node:fs"
import * as Http from "node:http"
import * as Net from "node:net"
import { onTestFinished } from "vitest"
import { findBinary } from "../support/binary.ts"
import { freePort, start } from "../support/process.ts"
import { request } from "./clients.ts"
import { launch, script, socketPath } from "./harness.ts"
import { insecure } from "./rpc.ts"

const kinds: Record<string, (path: string) => Layer.Layer<never, unknown, any>> = {
  node: (path) => Actor.layer(Server.node("api", () => Http.createServer(script().handler), { path })),
  layer: (path) => Layer.provide(HttpServer.serve(script().app), Server.layer(Http.createServer, { path })),
  grpc: (path) => Actor.layer(Server.grpc("api", () => new grpc.Server(), { ...insecure, address: `unix:${path}` }))
}

const temporaryPath = () => {
  const path = socketPath()
  onTestFinished(() => rmSync(path, { force: true }))
  return path
}

const reaches = async (path: string) => {
  const socket = Net.connect(path)
  await once(socket, "connect")
  return socket.destroy().destroyed
}

describe.each(Object.entries(kinds))("the file of a Unix socket, under Server.%s", (_, application) => {
  const expectInUse = async (path: string) =>
    expect((await (await launch(application(path))).ended).errors[0].message).toContain("EADDRINUSE")

  it("is replaced if nobody listens on it", async () => {
    // A server removes only the name that it was given, so the second name stays, as a killed process would leave it.
    const [first, path] = [socketPath(), temporaryPath()]
    const earlier = Net.createServer().listen(first)
    await once(earlier, "listening")
    linkSync(first, path)
    await once(earlier.close(), "close")
    await expect(reaches(path)).rejects.toMatchObject({ code: "ECONNREFUSED" })

    const api = await launch(application(path))
    await reaches(path)
    expect((await api.stop()).errors).toEqual([])
    expect(existsSync(path)).toBe(false)
  })

  it("is left to a server that listens on it", async () => {
    const path = socketPath()
    const other = Http.createServer((_, response) => response.end("other")).listen(path)
    onTestFinished(() => void other.close())
    await once(other, "listening")
    await expectInUse(path)
    expect(await request(0, "/", { socketPath: path })).toBe("other")
  })

  it("is left alone if it is an ordinary file", async () => {
    const path = temporaryPath()
    writeFileSync(path, "precious")
    await expectInUse(path)
    expect(readFileSync(path, "utf8")).toBe("precious")
  })
})

describe("a descriptor that is no socket", () => {
  const applications = {
    node: (fd: number) => Actor.layer(Server.node("api", () => Http.createServer(), { fd })),
    layer: (fd: number) => Server.layer(Http.createServer, { fd })
  }

  it.each(["node", "layer"] as const)("fails Server.%s with its number", async (by) => {
    const fd = openSync(import.meta.filename, "r")
    onTestFinished(() => closeSync(fd))
    const { errors } = await (await launch(applications[by](fd))).ended
    expect(errors).toMatchObject([{ address: `fd ${fd}`, message: expect.stringContaining("EINVAL") }])
  })
})

const activate = findBinary("systemd-socket-activate")

describe.runIf(activate).each(["node", "layer"])("the fd of Server.%s, under systemd-socket-activate", (by) => {
  /** The first client starts the process, and is answered only during the drain that `signal` begins. */
  const interrupt = async (address: string, ask: () => Promise<string>, signal: NodeJS.Signals) => {
    const program = [process.execPath, "test/server/fixtures/activated.ts", by]
    const environment = ["--setenv=NODE_OPTIONS", "--setenv=NODE_COMPILE_CACHE"]
    const service = start(activate!, [`--listen=${address}`, ...environment, ...program])
    await service.waitFor(/Listening on/)
    const answer = ask()
    await Promise.all([service.waitFor(/in flight/), service.waitFor(/has started/)])
    service.child.kill(signal)
    expect(await answer).toBe("drained")
    return service.exit
  }

  it("serves a TCP socket, and drains at SIGTERM", async () => {
    const port = await freePort()
    expect(await interrupt(`127.0.0.1:${port}`, () => request(port, "/"), "SIGTERM")).toMatchObject({ code: 0 })
  })

  it("serves a Unix socket, and says at a restart that a descriptor serves one run", async () => {
    const path = temporaryPath()
    const { output } = await interrupt(path, () => request(0, "/", { socketPath: path }), "SIGUSR2")
    expect(output).toContain("Cannot listen on fd 3: the descriptor was closed when the server stopped")
  })
})
