/**
 * All that a server tells the application that it runs in, if there is one: its metrics, its cuts, which fibers are its
 * handlers, and a wish to stop.
 */
import * as Effect from "effect/Effect"
import * as Metric from "effect/Metric"
import * as Option from "effect/Option"
import * as Lifecycle from "../../Lifecycle.ts"
import { CurrentApplication, CurrentMember, reportCut } from "../lifecycle/index.ts"

export { withCurrentStacks } from "../lifecycle/index.ts"

export const hasApplication: Effect.Effect<boolean> = Effect.map(
  Effect.serviceOption(CurrentApplication),
  Option.isSome
)

/** False if there is no application to stop. */
export const requestShutdown = (label: string): Effect.Effect<boolean> =>
  Effect.tap(hasApplication, (has) => (has ? (Lifecycle.shutdown(label) as Effect.Effect<void>) : Effect.void))

const open = Metric.gauge("ensemble_server_connections", { description: "Open connections of a server" })

const cut = Metric.counter("ensemble_server_connections_cut_total", {
  description: "Connections that were destroyed while in use, at the deadline or by closeAllConnections",
  incremental: true
})

export interface Reporter {
  readonly onConnections: (change: number) => void
  /** Counts in the metric and in the member's entry of the Report. */
  readonly reportCut: (count: number) => Effect.Effect<void>
}

/** Measures under the current member's path, or else under `name`. With neither, it measures nothing. */
export const makeReporter = (name?: string): Effect.Effect<Reporter> =>
  Effect.withFiber((fiber) => {
    const path = fiber.getRef(CurrentMember)?.label ?? name
    if (path === undefined) return Effect.succeed({ onConnections: () => {}, reportCut })
    const { context } = fiber
    const [openHere, cutHere] = [Metric.withAttributes(open, { path }), Metric.withAttributes(cut, { path })]
    // A counter that appears only with its first increase has no rate.
    cutHere.updateUnsafe(0, context)
    return Effect.succeed({
      onConnections: (change) => openHere.modifyUnsafe(change, context),
      reportCut: (count) => Effect.andThen(Metric.update(cutHere, count), reportCut(count))
    })
  })
