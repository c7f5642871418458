import { describe, expect, it } from "@effect/vitest"
import * as Actor from "effect-ensemble/Actor"
import * as Server from "effect-ensemble/Server"
import { createServer } from "node:http"
import { launch, loopback } from "./harness.ts"

const untouched: any = () => {
  throw new Error("The factory has run")
}
const node = (options: any, factory = untouched) => Actor.layer(Server.node("api", factory, options))
const grpc = (options: any, factory = untouched) => Actor.layer(Server.grpc("rpc", factory, options))
const layer = (options: any, factory = untouched) => Server.layer(factory, options)
const rpc = { address: "127.0.0.1:0", credentials: {} }

describe("an impossible option is a defect before anything starts", () => {
  it.each(
    [
      [node({ port: 70_000 }), 'Server.node("api"): port is 70000, expected an integer from 0 to 65535'],
      [node({ port: "80" }), 'port is "80", expected an integer'],
      [node({ host: "127.0.0.1" }), "port is undefined, expected an integer from 0 to 65535, unless path is given"],
      [node({ port: 0, path: "/a" }), 'path is "/a", expected none beside a port'],
      [node({ prot: 0 }), 'unknown option "prot"'],
      [node({ awaitReady: false }), 'unknown option "awaitReady"'],
      [node({ ...loopback, linger: -1 }), "linger is -1"],
      [node({ ...loopback, grace: "15" }), 'Server.node("api"): grace is "15"'],
      [node(loopback, createServer()), "the factory is an object, expected a function"],
      [node(loopback, () => createServer), "the result of the factory is a function, expected a Node server"],
      [node({ ...loopback, onListening: () => {} }, () => createServer()), "the result of onListening is undefined"],
      [grpc({ credentials: {} }), 'Server.grpc("rpc"): address is undefined'],
      [grpc({ address: rpc.address }), "credentials is undefined, expected the ServerCredentials of grpc-js"],
      [grpc(rpc, () => createServer()), "expected a Server of grpc-js"],
      [layer(undefined), "Server.layer: port is undefined"],
      [layer({ fd: 3, port: 0 }), "Server.layer: fd is 3, expected none beside a port, a host or a path"],
      [layer({ fd: -1 }), "Server.layer: fd is -1"],
      [node({ fd: 3, path: "/a" }), "fd is 3, expected none beside"],
      [layer({ port: NaN }), "Server.layer: port is NaN"],
      [layer({ ...loopback, gracefulShutdownTimeout: "soon" }), 'gracefulShutdownTimeout is "soon"'],
      [layer(loopback, createServer()), "Server.layer: the factory is an object"],
      [layer(loopback, () => ({})), "expected an HTTP server of Node"]
    ].map(([application, message]) => [message, application] as [string, any])
  )("%s", async (message, application) => {
    const { errors, reasons } = await (await launch(application)).ended
    expect(reasons).toMatchObject([{ _tag: "Die" }])
    expect(errors[0].message).toContain(message)
  })
})
