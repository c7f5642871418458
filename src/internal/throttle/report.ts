/**
 * `reportCost`: tells the innermost call, if there is one, what it has cost.
 */
import * as Effect from "effect/Effect"
import { checkReport } from "./arguments.ts"
import { CurrentCall } from "./call.ts"
import type { Costs } from "./types.ts"

export const report = (actual: number | Costs): Effect.Effect<void> =>
  Effect.withFiber((fiber) => {
    checkReport(actual)
    const call = fiber.getRef(CurrentCall)
    call?.owner.reportCost(call, actual)
    return Effect.void
  })
