/**
 * The timeout of an attempt. `Effect.timeout` would drop whatever the work's finalizers raise as it is cut short, and
 * takes a second fiber for its timer.
 */
import * as Cause from "effect/Cause"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import { isInterruption, withoutInterrupts } from "../../shared/causes.ts"
import { systemClock } from "../../shared/clock.ts"
import { runNow } from "../../shared/context.ts"
import type { AnyFiber } from "../../shared/fiber.ts"
import { timeoutError } from "../errors.ts"
import type { Task, Work } from "./task.ts"

/** `setTimeout` rings at once for a longer delay. */
const longestDelay = 2 ** 31 - 1

/** Gives the function that cancels it. */
const setTimer = (fiber: AnyFiber, millis: number, ring: () => void): (() => void) => {
  if (fiber.getRef(Clock.Clock) === systemClock && millis > 0 && millis <= longestDelay) {
    const timer = setTimeout(ring, millis)
    return () => clearTimeout(timer)
  }
  const sleeper = runNow(fiber.context, Effect.sleep(millis))
  sleeper.addObserver((exit) => exit._tag === "Success" && ring())
  return () => sleeper.interruptUnsafe()
}

export const withTimeout = (work: Work, task: Task, millis: number): Work =>
  Effect.withFiber((parent) => {
    let child: AnyFiber | undefined
    let cancelTimer: (() => void) | undefined
    let timedOut = false

    const resultOf = (exit: Exit.Exit<unknown, unknown>): Exit.Exit<unknown, unknown> => {
      if (!timedOut) return exit
      const timeout = Cause.fail(timeoutError(task.named ? `Task ${task.named.path}` : "The task", millis))
      return Exit.failCause(exit._tag === "Failure" ? Cause.combine(timeout, withoutInterrupts(exit.cause)) : timeout)
    }

    const wait = Effect.callback<unknown, unknown>((resume) => {
      const fiber = (child = Effect.runForkWith(parent.context)(work))
      const early = fiber.pollUnsafe()
      if (early !== undefined) return resume(early)
      fiber.addObserver((exit) => resume(resultOf(exit)))
      cancelTimer = setTimer(parent, millis, () => {
        timedOut = true
        fiber.interruptUnsafe(parent.id)
      })
    })

    /** An interruption can overtake the result on its way, and then that is raised here. */
    const stop = (fiber: AnyFiber): Effect.Effect<void, unknown> =>
      Effect.flatMap(Effect.andThen(Fiber.interrupt(fiber), Fiber.await(fiber)), (exit) => {
        const result = resultOf(exit)
        if (result._tag === "Success" || isInterruption(result.cause)) return Effect.void
        return Effect.failCause(withoutInterrupts(result.cause))
      })

    return Effect.onExitPrimitive(wait, (exit) => {
      cancelTimer?.()
      if (exit._tag === "Success" || child === undefined || !isInterruption(exit.cause)) return undefined
      return stop(child)
    })
  })
