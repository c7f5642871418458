/**
 * An actor as a member: runs its body, applies its policies, and restarts it on its Schedule.
 */
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Pull from "effect/Pull"
import type { Policy } from "../model.ts"
import type { Availability, Reason } from "../../../Lifecycle.ts"
import type { Application } from "../../lifecycle/application.ts"
import { type AnyCause, describe, errorsOf } from "../../shared/causes.ts"
import { type Flag, wait } from "../../shared/flag.ts"
import { Member, type Toggle } from "../../lifecycle/member.ts"
import * as metrics from "../../lifecycle/metrics.ts"
import { runHook } from "../../lifecycle/pausing.ts"
import { endChores, type Patience, type Tenure } from "../../lifecycle/tenure.ts"
import { millis } from "../../shared/options.ts"
import { Backoff } from "./backoff.ts"
import { childrenOf, type Definition, mustBecomeReady, type Work } from "../definition.ts"
import { Hold } from "./hold.ts"
import { type Decision, decide, type Outcome, unexpectedEnd, withDefect } from "./policy.ts"
import { ActorRun, type Escalation } from "./run.ts"

/** What an actor answers to: the application, or one run of its group. */
export interface Owner {
  /** Once it is set, none of its actors restarts. */
  readonly closing?: Flag
  /** Who carries out a restart: the actor itself, or the owner, which restarts others with it; or nobody. */
  claimRestart?(actor: Supervisor, delay: number): "actor" | "owner" | "refused"
  /** The actor has ended by itself, and will not restart. With an escalation, that ends the owner. */
  ended(actor: Supervisor, escalation: Escalation | undefined): void
}

export class Supervisor extends Member {
  readonly kind: "actor" | "group"
  protected readonly patience: Patience
  readonly definition: Definition
  override readonly actors: ReadonlyArray<Supervisor>
  owner: Owner | undefined
  run: ActorRun | undefined
  /** Whether it is meant to run: it has been started, and has neither been stopped nor come to its end. */
  isWanted = false
  /** The policy for a success, where its options give none. */
  onSuccess: Policy = "shutdown"

  readonly hold: Hold = new Hold()
  private deferred: Toggle | undefined
  private backoff: Backoff | undefined

  constructor(application: Application, context: Context.Context<never>, definition: Definition, group?: Supervisor) {
    super(application, context, definition.name, group)
    this.kind = definition.actors === undefined ? "actor" : "group"
    this.definition = definition
    this.patience = { grace: millis(definition.options.grace, application.limits.draining), limit: Infinity }
    this.actors = childrenOf(definition).map((child) => new Supervisor(application, this.context, child, this))
  }

  /** Itself and every actor below it. */
  get tree(): Array<Supervisor> {
    return [this, ...this.actors.flatMap((actor) => actor.tree)]
  }

  /** A consumer's messages wait in their source, and a group's actors speak for themselves. */
  override get availabilityWhenPaused(): Availability {
    return this.definition.pausesItself || this.kind === "group" ? "degraded" : "unavailable"
  }

  override start(): Tenure {
    if (this.isActive) return this.tenure!
    if (this.tenure !== undefined) this.countRestart()
    this.resetBackoff()
    for (const actor of this.tree) actor.defer("resume")
    return this.launch(false)
  }

  override canStart(): boolean {
    return this.owner !== undefined && this.owner.closing?.isSet !== true
  }

  resetBackoff(): void {
    this.backoff = undefined
  }

  /** With `isEssential`, an end before it is ready ends its owner, whatever its policy. */
  launch(isEssential: boolean): Tenure {
    if (this.isActive) return this.tenure!
    const tenure = this.beginTenure()
    this.isWanted = true
    this.state = "starting"
    this.updateHold()
    this.fork(Effect.gen(() => this.live(tenure, isEssential)))
    this.application.remind([tenure.ready, tenure.asked, tenure.over], () => `${this.path} to become ready`)
    return tenure
  }

  override stop(reason: Reason): Tenure | undefined {
    this.isWanted = false
    if (!this.isActive && this.state === "restarting") this.state = "stopped"
    return super.stop(reason)
  }

  /** Stops it for a restart by its group. */
  suspend(reason: Reason): Tenure | undefined {
    this.availability = "unavailable"
    return super.stop(reason)
  }

  countRestart(): void {
    this.restarts++
    this.measure(metrics.restarts, 1)
  }

  hook(command: Toggle): Work | undefined {
    const { options, pausesItself } = this.definition
    const canPause = options.pause !== undefined || pausesItself || this.actors.some((actor) => actor.hook(command))
    return canPause ? this.hold.around(command, options[command] ?? Effect.void) : undefined
  }

  override get isAnyPaused(): boolean {
    return this.paused || this.deferred === "pause" || this.actors.some((actor) => actor.isAnyPaused)
  }

  override defer(command: Toggle): void {
    if (this.hook(command) === undefined) return
    this.deferred = command
    this.updateHold()
  }

  override updateHold(): void {
    const isToPause = this.deferred === undefined ? this.paused : this.deferred === "pause"
    this.hold.set(isToPause || this.tenure?.leaving.isSet === true)
  }

  protected override onReady(): void {
    const command = this.deferred
    this.deferred = undefined
    if (command === undefined || this.paused === (command === "pause")) return
    const { leaving } = this.tenure!
    // Nobody waits for this hook, so one that is cut short is still owed.
    this.fork(runHook(command, this)).onExit((exit) => {
      if (exit._tag === "Failure" && leaving.isSet) this.deferred ??= command
    })
  }

  /** The wait before the next run, or the outcome that ends the restarts. */
  private *nextDelay(outcome: Outcome, ranFor: number, tenure: Tenure): Effect.gen.Return<number | Outcome> {
    const { resetAfter, restart } = this.definition.options
    if (ranFor >= millis(resetAfter, 60_000)) this.backoff = undefined
    const backoff = (this.backoff ??= new Backoff(restart))
    const asking = this.forkChore(Effect.gen(() => backoff.next(this.application.date(), outcome)))
    yield* wait([asking.done, tenure.asked])
    const exit = asking.exit ?? Exit.succeed(0)
    if (exit._tag === "Success") return exit.value
    if (Pull.isDoneCause(exit.cause)) return outcome
    const errors = errorsOf(exit)
    return errors === undefined ? 0 : withDefect(outcome, errors)
  }

  private announceRestart(outcome: Outcome, delay: number): void {
    const { application, path } = this
    const { attempts } = this.backoff!
    const failure = errorsOf(outcome)
    this.state = "restarting"
    // An actor that returns and runs again is doing its job.
    this.availability = failure === undefined ? "available" : "unavailable"
    application.events.publish({
      _tag: "Restarting",
      at: application.date(),
      path,
      attempt: attempts,
      delayMillis: delay
    })
    const plan = `attempt ${attempts} in ${delay} ms`
    const line =
      failure === undefined
        ? Effect.logDebug(`${path} returned, and restarts: ${plan}`)
        : Effect.logWarning(`${path} failed (${describe(failure)}), and restarts: ${plan}`, failure)
    this.fork(Effect.annotateLogs(line, { attempt: attempts, delay }))
  }

  private logStaysDown(failure: AnyCause | undefined): void {
    if (failure !== undefined) this.fork(Effect.logWarning(`${this.path} failed, and stays down`, failure))
  }

  private isEarly(tenure: Tenure): boolean {
    return !tenure.ready.isSet && mustBecomeReady(this.definition)
  }

  /** Reports an end that no restart follows. */
  private conclude({ outcome, policy }: Decision, run: ActorRun, tenure: Tenure, isEssential: boolean): void {
    const isEarly = this.isEarly(tenure)
    const failure = errorsOf(outcome)
    const escalates = policy !== "ignore" || (isEarly && isEssential)
    if (isEarly) tenure.startFailure = failure
    if (failure !== undefined) this.lastFailure = failure
    this.isWanted = false
    this.optional = !escalates
    this.state = "stopping"
    this.ending = failure === undefined ? "completed" : "failed"
    if (!escalates) this.logStaysDown(failure)
    this.owner!.ended(this, escalates ? { path: run.escalation?.path ?? this.path, outcome } : undefined)
  }

  /** Runs the body once, and gives the time to wait before it runs it again, if it does. */
  private *runOnce(tenure: Tenure, isEssential: boolean): Effect.gen.Return<number | undefined> {
    const run = (this.run = new ActorRun(this, tenure))
    const began = this.application.now()
    const exit = yield* run.execute()
    this.run = undefined
    let again: number | undefined
    if (exit !== undefined) {
      let decision = decide(this.path, this.definition.options, this.onSuccess, exit)
      if (decision.outcome._tag === "Success" && this.isEarly(tenure)) {
        decision = { ...decision, outcome: unexpectedEnd(this.path, "before it was ready") }
      }
      this.endRun(decision.outcome, errorsOf(decision.outcome))
      if (decision.policy === "restart") {
        const next = yield* this.nextDelay(decision.outcome, this.application.now() - began, tenure)
        if (typeof next !== "number") decision = { policy: "shutdown", outcome: next }
        else if (tenure.reason !== undefined) this.logStaysDown(errorsOf(decision.outcome))
        else {
          const by = this.owner!.claimRestart?.(this, next) ?? "actor"
          if (by === "refused") decision = { ...decision, policy: "shutdown" }
          else this.announceRestart(decision.outcome, next)
          if (by === "actor") again = this.application.now() + next
        }
      }
      if (decision.policy !== "restart") this.conclude(decision, run, tenure, isEssential)
    }
    yield* run.close(exit)
    return again
  }

  private *live(tenure: Tenure, isEssential: boolean): Effect.gen.Return<void> {
    const { closing } = this.owner!
    const calledOff = closing === undefined ? [tenure.asked] : [tenure.asked, closing]
    const isCalledOff = (): boolean => tenure.reason !== undefined || closing?.isSet === true
    while (!isCalledOff()) {
      const again = yield* this.runOnce(tenure, isEssential)
      if (again === undefined) break
      const delay = again - this.application.now()
      yield* delay > 0 ? wait(calledOff, delay) : Effect.yieldNow
      if (!isCalledOff()) this.countRestart()
    }
    yield* endChores(this, tenure)
    if (this.state !== "abandoned") {
      this.state = this.isWanted ? "restarting" : this.ending === "failed" ? "failed" : "stopped"
    }
    tenure.end()
  }
}
