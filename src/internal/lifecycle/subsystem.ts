/**
 * A member that opens once and closes once.
 */
import * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Schedule from "effect/Schedule"
import * as Scope from "effect/Scope"
import type * as Duration from "effect/Duration"
import type { Availability, Lifecycle } from "../../Lifecycle.ts"
import * as Options from "../shared/options.ts"
import { type Application, lateness, withApplication } from "./application.ts"
import { asFailure, describe, errorsOf, holds } from "../shared/causes.ts"
import { Flag, wait } from "../shared/flag.ts"
import { type Job, shieldPollMillis } from "../shared/job.ts"
import { enrol, Member } from "./member.ts"
import { InsideCheck } from "./status.ts"
import { dismiss, endChores, type Patience, type Tenure } from "./tenure.ts"

type Work = Effect.Effect<unknown, unknown, unknown>
type Hook = "close" | "notify" | "pause" | "resume" | "check"

/** The options of `subsystem`, with their types erased. */
export type Spec = { readonly [K in Hook]?: ((value: never) => Work) | undefined } & {
  readonly bootstrap?: Work | undefined
  readonly retry?: Schedule.Schedule<unknown, never, unknown, unknown> | undefined
  readonly startTimeout?: Duration.Input | undefined
  readonly pauseTimeout?: Duration.Input | undefined
  readonly closeTimeout?: Duration.Input | undefined
}

export const sharedRules: Readonly<Record<string, Options.Rule>> = {
  notify: Options.func,
  pause: Options.func,
  resume: Options.func,
  check: Options.func,
  retry: Options.schedule,
  startTimeout: Options.duration,
  pauseTimeout: Options.duration,
  closeTimeout: Options.duration
}

export const rules: Readonly<Record<string, Options.Rule>> = {
  provides: Options.rule("a service key", Context.isKey),
  bootstrap: Options.effect,
  close: Options.func,
  ...sharedRules
}

const availabilities: ReadonlyArray<unknown> = ["available", "degraded", "unavailable", "gone"]

class Subsystem extends Member {
  readonly kind = "subsystem"
  protected readonly patience: Patience
  private readonly spec: Spec
  private readonly scope = Scope.makeUnsafe()
  /** Set when the bootstrap has succeeded, failed or timed out. */
  readonly settled = new Flag()
  value: unknown
  private notifying: Job | undefined
  private probe: { readonly job: Job; readonly verdict: Job } | undefined

  constructor(application: Application, context: Context.Context<never>, name: string, spec: Spec) {
    super(application, context, name)
    this.spec = spec
    this.patience = { grace: Infinity, limit: Options.millis(spec.closeTimeout) }
  }

  override get pauseTimeout(): number {
    return Options.millis(this.spec.pauseTimeout)
  }

  open(): Tenure {
    const tenure = this.beginTenure()
    this.fork(Effect.gen(() => this.live(tenure)))
    return tenure
  }

  hook(name: Hook): Work {
    const hook = this.spec[name]
    if (hook === undefined) return Effect.void
    const work = Effect.suspend(() => hook(this.value as never))
    return name === "check" ? Effect.provideService(work, InsideCheck, true) : this.traced(`${this.path}.${name}`, work)
  }

  override notify(): void {
    if (this.state !== "running" || this.spec.notify === undefined) return
    this.notifying = this.watched(this.hook("notify"))
  }

  override check(): Effect.Effect<void> | undefined {
    if (this.state !== "running" || this.paused || this.spec.check === undefined) return undefined
    // One check runs at a time, however many ask, even if it has timed out and cannot be interrupted.
    if (this.probe === undefined || this.probe.job.done.isSet) {
      const job = this.forkChore(this.hook("check"))
      this.probe = { job, verdict: this.fork(this.judge(job)) }
    }
    return Effect.asVoid(wait([this.probe.verdict.done]))
  }

  private judge(job: Job): Effect.Effect<void> {
    const { leaving } = this.tenure!
    return Effect.map(wait([job.done, leaving], this.application.limits.check), () => {
      const exit = job.exit ?? Exit.fail(new Cause.TimeoutError(`The check of ${this.path} timed out`))
      job.interrupt()
      if (leaving.isSet) return
      if (exit._tag === "Success") {
        this.availability = availabilities.includes(exit.value) ? (exit.value as Availability) : "available"
        return
      }
      if (this.availability !== "unavailable") this.warn(exit.cause, `The check of ${this.path} fails`)
      this.availability = "unavailable"
      this.lastFailure = exit.cause
    })
  }

  /** Forks a step of the stop, whose failure is a problem. */
  private watched(work: Work): Job {
    const job = this.fork(work)
    job.onExit((exit) => {
      const errors = errorsOf(exit)
      if (errors !== undefined) this.failed(errors)
    })
    return job
  }

  /** Waits for a step of the stop, and interrupts it at `deadline`. */
  private finish(job: Job, deadline: Flag): Effect.Effect<unknown> {
    return Effect.flatMap(wait([job.done, deadline]), () => {
      if (job.done.isSet) return Effect.void
      job.interrupt()
      return Effect.map(wait([job.done]), () => {
        if (this.ending !== "abandoned") this.problem(lateness(this.path, "forced", this.path))
      })
    })
  }

  private bootstrap(): Work {
    const { bootstrap = Effect.void, retry } = this.spec
    if (retry === undefined) return Scope.provide(bootstrap, this.scope)
    let attempts = 0
    const attempt = Effect.suspend(() => {
      const scope = Scope.forkUnsafe(this.scope)
      attempts++
      return Scope.provide(bootstrap, scope).pipe(
        Effect.onError((cause) => Scope.close(scope, Exit.failCause(cause))),
        Effect.tapError((error) =>
          Effect.logWarning(`Attempt ${attempts} to start ${this.path} failed: ${describe(Cause.fail(error))}`)
        )
      )
    })
    const schedule = retry as Schedule.Schedule<unknown, unknown, unknown, unknown>
    // An attempt that could not be interrupted is the last.
    return Effect.retry(attempt, { schedule, while: () => !this.settled.isSet })
  }

  /** Interrupts a bootstrap, but not while it is shielded: `close` needs the value that would be lost. */
  private *callOff(boot: Job, tenure: Tenure): Effect.gen.Return<void> {
    while (this.spec.close !== undefined && !boot.done.isSet && boot.isShielded) {
      if (yield* wait([boot.done, tenure.cut], shieldPollMillis)) break
    }
    if (this.spec.close === undefined || !boot.isShielded) boot.interrupt()
    yield* wait([boot.done])
  }

  private *live(tenure: Tenure): Effect.gen.Return<void> {
    this.beginRun()
    const boot = this.fork(this.traced(`${this.path}.bootstrap`, this.bootstrap()))
    this.application.remind([boot.done, this.settled, tenure.asked], () => `${this.path} to start`)
    const limit = Options.millis(this.spec.startTimeout)
    yield* wait([boot.done, tenure.asked], limit)

    if (boot.exit?._tag === "Success") {
      this.value = boot.exit.value
      // It may have made members that it depends on.
      this.register()
      this.markReady()
    } else if (boot.exit !== undefined) {
      tenure.startFailure = asFailure(boot.exit.cause, `The bootstrap of ${this.path}`)
    } else if (!tenure.asked.isSet) {
      tenure.startFailure = Cause.fail(new Cause.TimeoutError(`${this.path} did not start within ${limit} ms`))
      tenure.forced.set()
    }
    if (tenure.startFailure !== undefined) {
      this.ending = "failed"
      this.endRun(Exit.failCause(tenure.startFailure), tenure.startFailure)
    }
    const calledOff = boot.exit === undefined
    this.settled.set()

    if (calledOff) {
      yield* this.callOff(boot, tenure)
      const errors = errorsOf(boot.exit!)
      if (errors !== undefined) this.failed(errors)
    }
    const booted = boot.exit!
    if (booted._tag === "Success") {
      this.value = booted.value
      yield* wait([tenure.asked])
      yield* endChores(this, tenure, this.patience.limit)
      if (this.notifying !== undefined) {
        // A notification that hangs leaves `close` its turn, and half of its time.
        yield* wait([this.notifying.done, tenure.forced], this.patience.limit / 2)
        if (!this.notifying.done.isSet) this.problem(lateness(this.path, "forced", `The notify hook of ${this.path}`))
        this.notifying.interrupt()
      }
      yield* this.finish(this.watched(this.hook("close")), tenure.cut)
    }
    const failure = tenure.startFailure ?? this.application.failure
    const exit = failure !== undefined ? Exit.failCause(failure) : Exit.asVoid(booted)
    yield* wait([this.watched(Scope.close(this.scope, exit)).done])

    if (tenure.startFailure === undefined) {
      this.endRun(tenure.problem === undefined ? Exit.asVoid(booted) : Exit.failCause(tenure.problem), tenure.problem)
    }
    if (this.state !== "abandoned") this.state = this.ending === "failed" ? "failed" : "stopped"
    tenure.end()
  }
}

/** Opens a subsystem that closes with `scope`, and gives the result of its bootstrap. */
export const open = (
  caller: string,
  name: string,
  spec: Spec,
  scope: Scope.Scope
): Effect.Effect<unknown, unknown, Lifecycle> =>
  Effect.uninterruptibleMask((restore) =>
    withApplication(caller, (application, context) => {
      const member = new Subsystem(application, context, name, spec)
      const refusal = enrol(application, [member])
      if (refusal !== undefined) return refusal
      const tenure = member.open()
      const result = Effect.flatMap(wait([member.settled]), () => {
        if (tenure.startFailure !== undefined) return Effect.failCause(tenure.startFailure)
        if (tenure.ready.isSet) return Effect.succeed(member.value)
        return Effect.interrupt
      })
      return Scope.addFinalizerExit(scope, (exit) => {
        const { startFailure } = tenure
        // The build can be interrupted just as the bootstrap fails, and then it does not carry that failure.
        if (startFailure !== undefined && exit._tag === "Failure" && !holds(exit.cause, Cause.squash(startFailure))) {
          member.failed(startFailure)
        }
        return dismiss([member], exit)
      }).pipe(Effect.andThen(restore(result)))
    })
  )
