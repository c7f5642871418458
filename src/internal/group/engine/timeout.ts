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

type AnyExit = Exit.Exit<unknown, unknown>

/**
 * One attempt, on a fiber of its own. It lets go of the fibers as it ends: V8 may put a fiber's list of observers
 * straight into the old heap, and all that an observer leads to then stays until the next full collection.
 */
class TimedAttempt {
  private readonly task: Task
  private readonly millis: number
  private timedOut = false
  private child: AnyFiber | undefined = undefined
  private resume: ((exit: AnyExit) => void) | undefined = undefined
  private cancelTimer: (() => void) | undefined = undefined

  constructor(task: Task, millis: number) {
    this.task = task
    this.millis = millis
  }

  start(parent: AnyFiber, work: Work, resume: (exit: AnyExit) => void): void {
    const child = (this.child = Effect.runForkWith(parent.context)(work))
    const early = child.pollUnsafe()
    if (early !== undefined) return resume(early)
    this.resume = resume
    this.observe(child)
    this.cancelTimer = setTimer(parent, this.millis, () => {
      this.timedOut = true
      child.interruptUnsafe(parent.id)
    })
  }

  /** For when the wait has ended. An interruption can overtake the result on its way, and then that is raised here. */
  end(exit: AnyExit): Effect.Effect<void, unknown> | undefined {
    const { child } = this
    this.cancelTimer?.()
    this.child = this.resume = this.cancelTimer = undefined
    if (exit._tag === "Success" || child === undefined || !isInterruption(exit.cause)) return undefined
    return Effect.flatMap(Effect.andThen(Fiber.interrupt(child), Fiber.await(child)), (own) => {
      const result = this.resultOf(own)
      if (result._tag === "Success" || isInterruption(result.cause)) return Effect.void
      return Effect.failCause(withoutInterrupts(result.cause))
    })
  }

  /** A closure that was made in `start` would hold that method's variables. */
  private observe(child: AnyFiber): void {
    child.addObserver((exit) => this.resume?.(this.resultOf(exit)))
  }

  private resultOf(exit: AnyExit): AnyExit {
    if (!this.timedOut) return exit
    const { named } = this.task
    const timeout = Cause.fail(timeoutError(named ? `Task ${named.path}` : "The task", this.millis))
    return Exit.failCause(exit._tag === "Failure" ? Cause.combine(timeout, withoutInterrupts(exit.cause)) : timeout)
  }
}

export const withTimeout = (work: Work, task: Task, millis: number): Work =>
  Effect.withFiber((parent) => {
    const attempt = new TimedAttempt(task, millis)
    const wait = Effect.callback<unknown, unknown>((resume) => attempt.start(parent, work, resume))
    return Effect.onExitPrimitive(wait, (exit) => attempt.end(exit))
  })
