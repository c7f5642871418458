import { expect, it } from "@effect/vitest"
import { build } from "esbuild"
import vm from "node:vm"
import { root } from "../support/process.ts"

const contents = `
  import * as Effect from "effect/Effect"
  import * as Ensemble from "effect-ensemble"
  const { Group, Lifecycle, Signals, Throttle } = Ensemble
  const doubled = Effect.flatMap(Throttle.make({ concurrency: 1 }), (throttle) =>
    Group.forEach([1, 2], (n) => throttle.run(Effect.succeed(n * 2)), { concurrency: 2 })
  )
  Lifecycle.use(Lifecycle.subsystem("db"), doubled)
    .pipe(Effect.provide(Signals.layerTest()), Effect.scoped, Effect.runPromise)
    .then((values) => report([...Object.keys(Ensemble), ...values].join()), report)
`

it("the whole root import bundles for a browser, and runs where there is no process", async () => {
  const { outputFiles } = await build({
    stdin: { contents, resolveDir: root },
    conditions: ["effect-ensemble-source"],
    bundle: true,
    platform: "browser",
    write: false
  })
  const console = { log: () => {} }
  const web = { AbortController, TextDecoder, TextEncoder, URL, clearTimeout, console, performance, setTimeout }
  const reported = await new Promise((report) => vm.runInNewContext(outputFiles[0].text, { ...web, report }))
  expect(reported).toBe("Actor,Group,Lifecycle,Signals,Throttle,2,4")
})
