import { expect, it } from "@effect/vitest"
import { Actor } from "effect-ensemble"
import { at } from "../observability/lines.ts"
import { connect } from "../observability/stuck.ts"
import { bearer, serve, serveMounted, token } from "./harness.ts"

const Stuck = Actor.layer(Actor.make("db", connect))

it("the status has stacks only on request, and under its guard", async () => {
  const app = await serve(Stuck, { token, trustLocal: false })
  expect(await app.status()).not.toHaveProperty("stacks")
  expect((await app.get("/status?stacks", bearer)).json()).toMatchObject({
    phase: "running",
    stacks: [{ path: "db", count: 1, frames: [at.connect] }]
  })
  const refused = await app.get("/status?stacks")
  expect([refused.status, refused.body.includes("stuck.ts")]).toEqual([401, false])
})

it("so does the status on the application's own router", async () => {
  const app = await serveMounted({ token, prefix: "/ops" }, Stuck)
  expect((await app.get("/ops/status?stacks", bearer)).json().stacks).toEqual([
    { path: "db", count: 1, frames: [at.connect] }
  ])
  expect((await app.get("/ops/status?stacks")).status).toBe(401)
})
