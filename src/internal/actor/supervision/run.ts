/**
 * One run of an actor's body, in a Scope of its own.
 */
import * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Scope from "effect/Scope"
import type { Reason } from "../../../Lifecycle.ts"
import { lateness } from "../../lifecycle/application.ts"
import { type AnyCause, asFailure, errorsIn, errorsOf, holds } from "../../shared/causes.ts"
import { Flag, wait } from "../../shared/flag.ts"
import { Job } from "../../shared/job.ts"
import type { Tenure } from "../../lifecycle/tenure.ts"
import * as Middleware from "../../shared/middleware.ts"
import { millis } from "../../shared/options.ts"
import { mustBecomeReady } from "../definition.ts"
import type { Gate, RunHandle } from "../runHandle.ts"
import type { Outcome } from "./policy.ts"
import type { Supervisor } from "./supervisor.ts"

export const CurrentRun = Context.Reference<ActorRun | undefined>("effect-ensemble/CurrentRun", {
  defaultValue: () => undefined
})

/** How an actor's end reaches its group or application. */
export interface Escalation {
  /** The actor where it began. */
  readonly path: string
  readonly outcome: Outcome
}

const expects = (actor: Supervisor | undefined, error: unknown): boolean =>
  actor !== undefined &&
  (actor.definition.options.expectedOnStop?.(error) === true || expects(actor.group as Supervisor | undefined, error))

export class ActorRun implements RunHandle {
  readonly actor: Supervisor
  /** Set when the body is asked to return, by a stop or by its `timeout`. */
  readonly stopping: Flag = new Flag()
  /** Set when its time is up. */
  readonly forced: Flag = new Flag()
  reason: Reason | undefined
  /** For a group: what one of its actors ended it with. */
  escalation: Escalation | undefined

  private readonly tenure: Tenure
  private readonly scope = Scope.makeUnsafe()
  private readonly context: Context.Context<never>
  private hasBegun = false
  /** False while only its middleware runs. */
  private isInBody = false

  constructor(actor: Supervisor, tenure: Tenure) {
    this.actor = actor
    this.tenure = tenure
    this.context = actor.context.pipe(Context.add(Scope.Scope, this.scope), Context.add(CurrentRun, this))
  }

  readonly isPausing = false

  get path(): string {
    return this.actor.path
  }

  get metricLabel(): string {
    return this.actor.label
  }

  get gate(): Gate {
    return this.actor.hold
  }

  get awaitStop(): Effect.Effect<Reason> {
    return Effect.map(wait([this.stopping]), () => this.reason!)
  }

  private hasFailed = false
  lastBeat = 0

  beat(): void {
    this.lastBeat = this.actor.application.now()
  }

  fail(cause: AnyCause): void {
    if (this.hasFailed) return this.actor.failed(cause)
    this.hasFailed = true
    this.actor.availability = "unavailable"
  }

  warn(cause: AnyCause, message: string): void {
    this.actor.warn(cause, message)
  }

  countCut(count: number): void {
    this.actor.cut += count
  }

  setNextRunAt(at: number | undefined): void {
    this.actor.nextRunAt = at
  }

  markReady(): void {
    if (this.actor.run === this) this.actor.markReady()
  }

  /** Runs the body. The result is `undefined` if it was stopped, which leaves nothing to decide. */
  *execute(): Effect.gen.Return<Outcome | undefined> {
    const { actor, tenure } = this
    const { definition, path } = actor
    const { middleware, timeout } = definition.options
    const inner = Effect.suspend(() => {
      if (this.stopping.isSet) return Effect.interrupt
      this.hasBegun = this.isInBody = true
      return definition.body(this)
    }).pipe(Effect.ensuring(Effect.sync(() => (this.isInBody = false))))
    const work = Effect.suspend(() => Middleware.apply(inner, middleware))
    actor.beginRun()
    const needsNoSignal = !mustBecomeReady(definition)
    if (needsNoSignal && definition.actors === undefined) this.markReady()
    const body = new Job(this.context, actor.traced(path, work))

    yield* wait([body.done, tenure.asked], millis(timeout))
    if (body.exit !== undefined && tenure.reason === undefined) {
      if (needsNoSignal) this.markReady()
      return body.exit._tag === "Success" ? body.exit : Exit.failCause(asFailure(body.exit.cause, path))
    }

    const timedOut = tenure.reason === undefined
    if (timedOut) {
      actor.availability = "unavailable"
      this.forced.set()
    }
    const failure = yield* this.windDown(body, tenure.reason ?? { _tag: "Failed", path })
    if (timedOut) {
      if (failure !== undefined) actor.failed(failure)
      return Exit.fail(new Cause.TimeoutError(`${path} did not end within ${millis(timeout)} ms`))
    }
    actor.endRun(body.exit!, failure)
    if (failure !== undefined) actor.problem({ path: this.escalation?.path ?? path, kind: "failed", cause: failure })
    return undefined
  }

  /** Makes the body end, and gives the errors that are not expected of a stop. */
  private *windDown(body: Job, reason: Reason): Effect.gen.Return<AnyCause | undefined> {
    const { actor, tenure } = this
    const { application, path } = actor
    const { options, returnsWhenAsked } = actor.definition
    const isAwaited = returnsWhenAsked && this.hasBegun && !body.done.isSet
    const timedOut = this.forced.isSet
    this.reason = reason
    this.stopping.set()
    const hook =
      isAwaited && this.isInBody && options.stop !== undefined ? new Job(this.context, options.stop) : undefined
    const jobs = hook === undefined ? [body] : [body, hook]
    // If `stop` has failed, nothing will make the body return.
    hook?.onExit((exit) => {
      if (exit._tag === "Failure") body.interrupt()
    })
    if (!isAwaited) body.interrupt()

    const ended = application.fork(Effect.forEach(jobs, (job) => wait([job.done]))).done
    if (timedOut) application.remind([ended, tenure.asked], () => `${path} to end after its timeout`)
    else tenure.forced.on(() => this.forced.set())
    yield* wait([ended, this.forced])
    const isLate = isAwaited && !timedOut && !ended.isSet
    if (isLate) actor.problem(lateness(path, "forced", path))
    body.interrupt()

    // `stop` may be the only thing that can end the body, so it goes on through the time for cleanup.
    if (hook !== undefined) yield* wait([hook.done, tenure.cut], timedOut ? application.limits.forcing / 2 : Infinity)
    if (hook?.done.isSet === false) {
      if (!isLate) actor.problem(lateness(path, "forced", `The stop hook of ${path}`))
      hook.interrupt()
    }
    yield* wait([ended])

    const causes = jobs.flatMap((job) => (job.exit!._tag === "Failure" ? [job.exit!.cause] : []))
    // A group can be stopped while one of its actors' failures is on its way through it.
    const passing = this.escalation && errorsOf(this.escalation.outcome)
    const all = causes.reduce(
      (a, b) => Cause.combine(a, errorsIn(b, (error) => !holds(a, error)) ?? Cause.empty),
      passing ?? Cause.empty
    )
    return this.unexpected(all)
  }

  private unexpected(cause: AnyCause): AnyCause | undefined {
    try {
      const isExpected = (reason: Cause.Reason<unknown>): boolean =>
        reason._tag === "Fail" && expects(this.actor, reason.error)
      const expected = cause.reasons.filter(isExpected)
      for (const reason of expected) this.actor.note(Cause.squash(Cause.fromReasons([reason])))
      return errorsIn(Cause.fromReasons(cause.reasons.filter((reason) => !expected.includes(reason))))
    } catch (defect) {
      return errorsIn(Cause.combine(cause, Cause.die(defect)))
    }
  }

  /** Runs the finalizers of the run's Scope. */
  close(outcome: Outcome | undefined): Effect.Effect<void> {
    return Effect.suspend(() => {
      const { actor } = this
      const closing = actor.fork(Scope.close(this.scope, outcome ?? actor.history.at(-1)!.exit))
      actor.application.remind([closing.done, this.tenure.asked], () => `the finalizers of ${actor.path}`)
      return Effect.map(wait([closing.done]), () => {
        const errors = errorsOf(closing.exit!)
        if (errors !== undefined) actor.failed(errors)
      })
    })
  }
}
