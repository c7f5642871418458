import { text } from "node:stream/consumers"
import { describe, expect, it } from "vitest"
import { type Edits, recipe } from "../docs/pages.ts"
import { startNode } from "../support/process.ts"
import { serve } from "./http.ts"

/** Runs the recipe beside a collector, which keeps the bodies that it gets. */
const startWith = async (edits?: Edits) => {
  const got: Record<string, string> = { "/v1/logs": "", "/v1/traces": "", "/v1/metrics": "" }
  const url = await serve((request, response) => {
    void text(request).then((body) => {
      got[request.url!] += body
      response.end("{}")
    })
  })
  return { got, app: startNode(recipe("otlp", edits), [], { OTLP_URL: url }) }
}

const runAndStop = async (edits?: Edits) => {
  const { app, got } = await startWith(edits)
  await app.waitFor(/report sent/)
  app.child.kill("SIGTERM")
  const { code, output } = await app.exit
  expect(code).toBe(0)
  return { output, logs: got["/v1/logs"], traces: got["/v1/traces"], metrics: got["/v1/metrics"] }
}

const around = "Lifecycle.run(App).pipe(Effect.provide(Telemetry), "

describe("the recipe for OTLP", () => {
  it("delivers the last line, the last span and the metrics, and prints JSON", async () => {
    const { logs, metrics, output, traces } = await runAndStop()
    expect(logs).toMatch(/SIGTERM[^]*disconnected/)
    expect(traces).toMatch(/send report[^]*db\.close/)
    expect(metrics).toContain("ensemble_member_stop_milliseconds")
    const lines = output.trim().split("\n")
    expect(lines.map((line) => JSON.parse(line).message)).toContain("disconnected")
  })

  it("delivers a failed start", async () => {
    const { app, got } = await startWith({ 'Effect.log("connected")': 'Effect.fail(new Error("no route to db"))' })
    expect((await app.exit).code).toBe(1)
    expect(got["/v1/logs"]).toContain("no route to db")
  })

  it("under the application, gets the members' lines and the reason for the stop", async () => {
    const { logs, traces } = await runAndStop({ [around]: "Lifecycle.run(App.pipe(Layer.provide(Telemetry))).pipe(" })
    expect(logs).toMatch(/SIGTERM[^]*disconnected/)
    expect(traces).toContain("db.close")
  })

  it("beside the application, gets nothing from the members", async () => {
    const { logs, traces } = await runAndStop({ [around]: "Lifecycle.run(Layer.merge(App, Telemetry)).pipe(" })
    expect(logs + traces).not.toMatch(/report sent|db\.close/)
  })
})
