import { expect, it } from "@effect/vitest"
import { Effect, Latch, Layer } from "effect"
import { Actor, Lifecycle } from "effect-ensemble"
import * as Server from "effect-ensemble/Server"
import { HttpServer, HttpServerResponse } from "effect/http"
import { createServer } from "node:http"
import type { AddressInfo } from "node:net"
import { quiet } from "../support/application.ts"
import { at } from "./lines.ts"
import { connect, handle } from "./stuck.ts"

it.live("a request that hangs is shown under its server, and an actor that it spawned under its own path", () =>
  Effect.gen(function* () {
    const server = createServer()
    const entered = yield* Latch.make()
    const handler = Effect.all([Actor.spawn(Actor.make("helper", connect)), entered.open, handle(1)])
    const Api = HttpServer.serve(Effect.as(handler, HttpServerResponse.empty())).pipe(
      Layer.provide(Server.layer(() => server, { host: "127.0.0.1", port: 0, grace: 50 }))
    )
    let stacks: ReadonlyArray<Lifecycle.Stack> = []
    const work = Effect.gen(function* () {
      fetch(`http://127.0.0.1:${(server.address() as AddressInfo).port}`).catch(() => {})
      yield* entered.await
      yield* Effect.yieldNow
      stacks = yield* Lifecycle.stacks
    })
    const error = yield* Effect.flip(Lifecycle.use(Api, work))

    expect(stacks.filter(({ path }) => path !== undefined)).toEqual([
      { path: "http", count: 1, frames: [at.send, at.handle] },
      { path: "helper", count: 1, frames: [at.connect] }
    ])
    expect(error.message).toContain(
      `http did not end in time, and was interrupted\n    1 fiber at ${at.send}, in ${at.handle}`
    )
  }).pipe(quiet)
)
