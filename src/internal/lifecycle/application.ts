/**
 * The state of one Lifecycle: its phase, its members, and what has gone wrong. `coordinator.ts` moves it along.
 */
import * as Cause from "effect/Cause"
import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Scope from "effect/Scope"
import type { Lifecycle, Options, Phase, Problem, Reason } from "../../Lifecycle.ts"
import { millis } from "../shared/options.ts"
import { type AnyCause, describeError, errorsIn } from "../shared/causes.ts"
import { describeProblem } from "./errors.ts"
import { EventFeed } from "./events.ts"
import { Flag, Pulse, wait } from "../shared/flag.ts"
import { Job } from "../shared/job.ts"
import { CurrentHost } from "./host.ts"
import type { Member } from "./member.ts"

export const phases: ReadonlyArray<Phase> = ["starting", "running", "warning", "draining", "forcing", "stopped"]

const reminderMillis = 5000

export const CurrentApplication: Context.Key<Lifecycle, Application> = Context.Service<Lifecycle, Application>(
  "effect-ensemble/Lifecycle"
)

/** What connects applications to signals. Inside an application there is none, so a nested one is left alone. */
export const Host = Context.Reference<((application: Application) => void) | undefined>("effect-ensemble/Host", {
  defaultValue: () => undefined
})

/** True for what the application's Layers run or fork: their Scopes close in dependency order. */
export const InsideLayers = Context.Reference<boolean>("effect-ensemble/InsideLayers", { defaultValue: () => false })

/** Runs `use` with the current application. Without one, it is a defect that names `caller`. */
export const withApplication = <A, E, R>(
  caller: string,
  use: (application: Application, context: Context.Context<never>) => Effect.Effect<A, E, R>
): Effect.Effect<A, E, R | Lifecycle> =>
  Effect.withFiber(({ context }) => {
    const application = Context.getOrUndefined(context, CurrentApplication)
    if (application !== undefined) return use(application, context)
    const advice = "run it inside Lifecycle.run, Lifecycle.use, Lifecycle.layer or Actor.run"
    return Effect.die(new Error(`${caller} needs a Lifecycle: ${advice}`))
  })

export class Application {
  phase: Phase = "starting"
  reason: Reason | undefined
  /** The error that began the stop. */
  failure: AnyCause | undefined
  problems: Array<Problem> = []
  /** The latest problems of members that came and went outside the Layers. They fail `Lifecycle.use`. */
  readonly guestProblems: Array<Problem> = []
  /** For each member that was abandoned and is still running. No stop is clean while there is one. */
  readonly strays: Set<Problem> = new Set()

  /** Each is set at or past its phase; `running` only if it was reached. */
  readonly reached = Object.fromEntries(phases.map((phase) => [phase, new Flag()])) as Readonly<Record<Phase, Flag>>
  /** Set when even the time for cleanup is skipped. */
  readonly expired: Flag = new Flag()
  readonly events: EventFeed = new EventFeed()

  /** By path. A member comes after all that it depends on. */
  readonly members: Map<string, Member> = new Map()
  /** The members whose stop is under way. */
  readonly retiring: Set<Member> = new Set()
  readonly retiringChanged: Pulse = new Pulse()
  /** Closes after everything else, and is not timed: only for finalizers of this package that return at once. */
  readonly epilogue: Scope.Closeable = Scope.makeUnsafe()

  readonly context: Context.Context<never>
  readonly clock: Clock.Clock
  readonly limits: Readonly<Record<"start" | "warning" | "draining" | "forcing" | "check", number>>
  private phaseEnd = Infinity

  constructor(context: Context.Context<never>, options: Options | undefined) {
    this.context = context.pipe(
      Context.add(CurrentApplication, this),
      Context.add(Host, undefined),
      Context.add(CurrentHost, undefined)
    )
    this.clock = Context.get(context, Clock.Clock)
    this.limits = {
      start: millis(options?.startTimeout),
      warning: millis(options?.delay, 0),
      draining: millis(options?.grace, 20_000),
      forcing: millis(options?.cleanup, 5000),
      check: millis(options?.checkTimeout, 800)
    }
    this.reached.starting.set()
  }

  /** Monotonic milliseconds, for deadlines and timings. */
  now(): number {
    return Number(this.clock.monotonicTimeNanosUnsafe()) / 1e6
  }

  /** Milliseconds since the epoch, for what people read. */
  date(): number {
    return this.clock.currentTimeMillisUnsafe()
  }

  /** What remains of the current phase. */
  timeLeft(): number {
    return this.expired.isSet ? 0 : this.phaseEnd - this.now()
  }

  fork<A>(work: Effect.Effect<A, unknown, unknown>): Job<A> {
    return new Job(this.context, work)
  }

  /** Moves forward to `phase`. Its time counts from `since` or the last phase's deadline, so lateness never adds up. */
  enter(phase: Phase, since: number = this.now()): void {
    const index = phases.indexOf(phase)
    if (index <= phases.indexOf(this.phase)) return
    this.phase = phase
    if (phase !== "running" && phase !== "starting" && phase !== "stopped") {
      this.phaseEnd = Math.min(since, this.phaseEnd) + this.limits[phase]
    }
    this.events.publish({ _tag: "PhaseChanged", at: this.date(), phase, reason: this.reason })
    this.fork(Effect.logDebug(`Entered the phase ${phase}`))
    for (const passed of phase === "running" ? [phase] : phases.slice(2, index + 1)) this.reached[passed].set()
  }

  /** Begins the stop, unless it has begun. `since` dates it back to when a failed start began to roll back. */
  requestStop(reason: Reason, options?: { readonly force?: boolean | undefined; readonly since?: number }): void {
    if (this.reason === undefined) {
      this.reason = reason
      if (reason._tag !== "Failed") this.fork(Effect.logInfo(`Stopping: ${describeReason(reason)}`))
    } else if (!options?.force) return
    this.enter(options?.force ? "forcing" : this.phase === "starting" ? "draining" : "warning", options?.since)
  }

  /** Cuts the current phase of the stop short. */
  skipPhase(): void {
    this.fork(Effect.logWarning(`Skipping the rest of the phase ${this.phase}`))
    if (this.phase === "forcing") this.expired.set()
    else this.enter(this.phase === "warning" ? "draining" : "forcing")
  }

  /**
   * Stops because of `cause`. Only its first error leads, and the rest become problems: beside a defect, Effect would
   * hide a typed error from `catch`.
   */
  fail(path: string | undefined, cause: AnyCause, since: number = this.now()): void {
    if (this.reason !== undefined) return this.problem({ path, kind: "failed", cause })
    this.failure = errorsIn(cause, (_, index) => index === 0)
    const others = errorsIn(cause, (_, index) => index > 0)
    if (others !== undefined) this.problem({ path, kind: "failed", cause: others })
    this.requestStop({ _tag: "Failed", path }, { since })
  }

  failUncaught(error: unknown): void {
    if (this.reason === undefined) this.fork(Effect.logError(`Stopping: uncaught ${describeError(error)}`))
    this.fail(undefined, Cause.die(error))
  }

  /** Logs what the result will hold. */
  problem(problem: Problem): void {
    this.problems.push(problem)
    this.fork(logProblem(problem))
  }

  /** Logs every few seconds whom `subject` names, until one of the flags is set. */
  remind(until: ReadonlyArray<Flag>, subject: () => string | undefined): void {
    const flags = [...until, this.reached.stopped]
    if (flags.some((flag) => flag.isSet)) return
    this.fork(
      Effect.gen(function* () {
        for (let waited = reminderMillis; !(yield* wait(flags, reminderMillis)); waited += reminderMillis) {
          const who = subject()
          if (who !== undefined) yield* Effect.logWarning(`Still waiting for ${who}, after ${waited / 1000} s`)
        }
      })
    )
  }
}

export const logProblem = (problem: Problem): Effect.Effect<void> =>
  problem.kind === "failed"
    ? Effect.logError(describeProblem(problem), problem.cause)
    : Effect.logError(describeProblem(problem))

/** A problem with work that took too long. */
export const lateness = (path: string | undefined, kind: "forced" | "abandoned", subject: string): Problem => {
  const outcome = kind === "forced" ? "was interrupted" : "was abandoned"
  return { path, kind, cause: Cause.fail(new Cause.TimeoutError(`${subject} did not end in time, and ${outcome}`)) }
}

export const describeReason = (reason: Reason): string => {
  switch (reason._tag) {
    case "Signal":
      return `received ${reason.signal}`
    case "Requested":
      return reason.label === undefined ? "requested" : `requested (${reason.label})`
    case "Ended":
      return `${reason.path ?? "the work"} has ended`
    case "Failed":
      return `${reason.path ?? "the application"} has failed`
    case "Interrupted":
      return "interrupted"
  }
}
