/**
 * Runs a form that gives one result at its end.
 */
import * as Cause from "effect/Cause"
import type * as Context from "effect/Context"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Path from "../shared/path.ts"
import type { Engine } from "./engine.ts"
import * as Names from "./names.ts"
import type { Settings } from "./options.ts"
import type { AnyFiber, Work } from "./task.ts"
import type { Verdict } from "./verdict.ts"

interface Run {
  readonly engine: Engine
  /** Called once all is over. A group that did not succeed gives a verdict with a Cause. */
  readonly judge: (logs: "later" | "all") => Verdict
  readonly value: () => unknown
}

/** Opens a group under its name, and returns only when it is over: an interruption stops it, and waits too. */
export const supervise = (
  resolve: () => Settings,
  open: (fiber: AnyFiber, context: Context.Context<never>, settings: Settings) => Run
): Work =>
  Effect.uninterruptibleMask((restore) => {
    const settings = resolve()
    const { name } = settings.options
    const group = Effect.withFiber((fiber) => {
      const { engine, judge, value } = open(fiber, Names.nest(fiber.context, name), settings)
      const conclude = () => {
        const { cause } = judge("later")
        return cause === undefined ? Effect.succeed(value()) : Effect.failCause(cause)
      }
      engine.advance()
      // Even a group that is over goes through `restore`: its caller may have been interrupted meanwhile.
      return Effect.matchCauseEffect(restore(Deferred.await(engine.ended)), {
        onSuccess: conclude,
        onFailure: (interruption) =>
          Effect.flatMap(engine.cancel, () =>
            Effect.failCause(Cause.fromReasons([...(judge("all").cause?.reasons ?? []), ...interruption.reasons]))
          )
      })
    })
    if (name === undefined) return group
    return Effect.withFiber((fiber) => Names.withSpan(group, Path.join(Names.pathOf(fiber.context), name)))
  })
