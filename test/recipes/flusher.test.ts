import { Effect, Logger } from "effect"
import { Actor, Lifecycle } from "effect-ensemble"
import { mkdirSync, readFileSync } from "node:fs"
import path from "node:path"
import { expect, it, vi } from "vitest"
import { makeFolder, recipe } from "../docs/pages.ts"
import { startNode } from "../support/process.ts"

it("the recipe for a flusher writes every line once, through a failed flush and a stop", async () => {
  const file = path.join(makeFolder(), "later/audit.log")
  const app = startNode(recipe("flusher", { '"1 second"': '"200 millis"' }), [], { AUDIT_FILE: file })
  await app.waitFor(/ENOENT/)
  mkdirSync(path.dirname(file))
  await vi.waitFor(() => expect(readFileSync(file, "utf8")).toContain("visit 60\n"), { timeout: 30_000 })

  app.child.kill("SIGTERM")
  const { code, output } = await app.exit
  expect(code).toBe(0)
  const length = Number(/(\d+) visits/.exec(output)?.[1])
  expect(readFileSync(file, "utf8")).toBe(Array.from({ length }, (_, index) => `visit ${index + 1}\n`).join(""))
})

it("an actor that a bootstrap spawns ends after the close, as that recipe warns", async () => {
  const order: Array<string> = []
  const note = (step: string) => Effect.sync(() => order.push(step))
  const flusher = Actor.graceful("flusher", (stopping) => Effect.andThen(stopping, note("flusher ends")))
  const Audit = Lifecycle.subsystem("audit", { bootstrap: Actor.spawn(flusher), close: () => note("close") })

  await Effect.runPromise(Effect.provide(Lifecycle.use(Audit, Effect.void), Logger.layer([])))
  expect(order).toEqual(["close", "flusher ends"])
})
