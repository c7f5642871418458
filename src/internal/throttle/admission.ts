/**
 * What every throttle does with a call: checks it, queues it, starts it, turns it away and cleans up after it. A
 * subclass decides when, in this process or in Redis.
 */
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import type * as Throttle from "../../Throttle.ts"
import * as Options from "../shared/options.ts"
import { Aimd } from "./aimd.ts"
import { Call } from "./call.ts"
import { ThrottleError } from "./error.ts"
import { Gate } from "./gate.ts"
import { Chain } from "../shared/list.ts"
import * as Loans from "./loans.ts"
import * as Settings from "./settings.ts"
import { Turns } from "./turns.ts"

export abstract class Admission {
  protected readonly settings: Settings.Settings
  protected readonly shared: Gate
  protected readonly turns: Turns
  /** In order of arrival, which is also the order of their deadlines. */
  protected readonly waiting: Chain<Call> = new Chain()
  /** The shared rates, since the last `resize`. */
  protected rates: ReadonlyArray<Settings.Rate>
  protected closed = false
  private readonly aimd: Aimd | undefined

  /** `keptHere` picks the limits that this process keeps count of. */
  constructor(settings: Settings.Settings, keptHere: (limits: Settings.Limits) => Settings.Limits) {
    this.settings = settings
    this.rates = settings.shared.rates
    this.shared = new Gate(keptHere(settings.shared))
    this.turns = new Turns(keptHere(settings.perKey))
    this.aimd = settings.adaptive && new Aimd(settings.adaptive, this.shared)
  }

  protected abstract now(): number
  /** Starts, queues or rejects a new call. */
  protected abstract arrive(call: Call, now: number): void
  /** Hears that a call has ended or given up. */
  protected abstract departed(call: Call, now: number): void
  /** Hears that `shared.concurrency` or `rates` have been replaced. */
  protected abstract resized(): void
  protected abstract paused(name: string | undefined, until: number): Effect.Effect<void>
  abstract report(call: Call, actual: number): void

  run<A, E, R>(effect: Effect.Effect<A, E, R>, options: Throttle.RunOptions | undefined): Effect.Effect<A, E, R> {
    return Effect.withFiber((fiber) => {
      Settings.checkRun(effect, options)
      return this.conduct(new Call(this, fiber, effect, options)) as Effect.Effect<A, E, R>
    })
  }

  pause(duration: Duration.Input, key: Throttle.Key | undefined): Effect.Effect<void> {
    Settings.checkPause(duration, key)
    if (this.closed) return Effect.void
    const now = this.now()
    const name = key?.toString()
    const own = name === undefined ? undefined : this.turns.obtain(name)
    const gate = own ?? this.shared
    gate.pausedUntil = Math.max(gate.pausedUntil, now + Options.millis(duration))
    if (own !== undefined) this.turns.review(own, now)
    return this.paused(name, gate.pausedUntil)
  }

  resize(given: Throttle.Limits): void {
    const before = { concurrency: this.shared.concurrency, rates: this.rates }
    const { concurrency, rates } = Settings.readResize(given, before, this.settings.adaptive)
    this.shared.concurrency = concurrency
    this.rates = rates
    const calls = this.waiting.items()
    calls.forEach(this.rank)
    this.rejectAll(calls, (call) => {
      const defect = this.neverFits(call)
      return defect && Effect.die(defect)
    })
    this.resized()
  }

  stats(): Throttle.Stats {
    const { concurrency, running, slots } = this.shared
    return { running, queued: this.waiting.size, slots: slots.value, concurrency, keys: this.turns.keys.size }
  }

  close(): void {
    this.closed = true
    this.rejectAll(this.waiting.items(), () => Effect.interrupt)
  }

  protected enqueue(call: Call, now: number): void {
    call.state = "waiting"
    call.since = now
    this.waiting.push(call)
    this.turns.add(call, now)
    if (call.lender !== undefined) this.rank(call)
  }

  /** Gives a call its slots. `call.resume(call.body)` then runs it. */
  protected take(call: Call, now: number): void {
    this.shared.enter(call.slots)
    call.key.enter(call.keySlots)
    call.since = now
    call.enter()
    if (this.aimd !== undefined) call.round = this.aimd.round
    this.turns.started(call)
    this.stopWaiting(call, "running", now)
  }

  protected reject(call: Call, reason: ThrottleError["reason"], now: number): void {
    this.stopWaiting(call, "ended", now)
    call.resume(Effect.fail(new ThrottleError({ reason })))
  }

  /** Ends the waiting calls for which `how` has an Effect. All have left before the first of them runs on. */
  protected rejectAll(
    calls: ReadonlyArray<Call>,
    how: (call: Call) => Effect.Effect<never, unknown> | undefined
  ): void {
    const now = this.now()
    const endings = calls.map((call) => {
      const ending = how(call)
      if (ending !== undefined) this.stopWaiting(call, "ended", now)
      return ending
    })
    endings.forEach((ending, index) => ending && calls[index].resume(ending))
  }

  /** When the call that has waited longest runs out of `maxWait`. */
  protected get deadline(): number {
    return this.waiting.first === undefined ? Infinity : this.waiting.first.since + this.settings.maxWait
  }

  /** Rejects one call that is past `maxWait` or `maxQueue`, if there is one. */
  protected shed(now: number, maxQueue: number = this.settings.maxQueue): boolean {
    if (this.deadline <= now) this.reject(this.waiting.first!, "WaitTimeout", now)
    else if (this.waiting.size > maxQueue) this.reject(this.waiting.last!, "QueueFull", now)
    else return false
    return true
  }

  /** There is a `count` because a caller that is turned away may come straight back. */
  protected shedUpTo(count: number, now: number, maxQueue?: number): void {
    while (count > 0 && this.shed(now, maxQueue)) count--
  }

  /** The call takes nothing before its finalizer is in place, so an interruption at any step leaks nothing. */
  private conduct(call: Call): Effect.Effect<unknown, unknown, unknown> {
    const admitted = Effect.callback<unknown, unknown, unknown>((resume) => {
      if (this.closed) throw new Error("throttle.run: the throttle's Scope has been closed")
      const defect = this.neverFits(call)
      if (defect !== undefined) throw defect
      call.callback = resume
      call.key = this.turns.obtain(call.name)
      if (call.outer !== undefined) Loans.apply(call)
      this.arrive(call, this.now())
    })
    return Effect.onExitPrimitive(admitted, (exit) => {
      this.finish(call, exit)
      return undefined
    })
  }

  private stopWaiting(call: Call, state: "running" | "ended", now: number): void {
    call.state = state
    if (call.lane !== undefined) {
      this.waiting.remove(call)
      this.turns.remove(call, now)
    }
    if (call.host !== undefined) Loans.withdraw(call, this.rank)
  }

  private finish(call: Call, exit: Exit.Exit<unknown, unknown>): void {
    const { state } = call
    if (state === "new" || state === "ended") return
    const now = this.now()
    try {
      if (state === "running") this.aimd?.observe(call, exit, now)
    } finally {
      if (state === "running") this.release(call, now)
      else this.stopWaiting(call, "ended", now)
      this.departed(call, now)
    }
  }

  private release(call: Call, now: number): void {
    call.state = "ended"
    call.leave()
    this.shared.leave(call.slots)
    call.key.leave(call.keySlots)
    if (call.lender !== undefined || call.applicants !== undefined || call.borrower !== undefined) {
      Loans.settle(call, this.shared, this.rank)
    }
    this.turns.review(call.key, now)
  }

  /**
   * A call that is promised a loan passes the queue, whose head may be waiting for the very slots that it would borrow.
   * The less it needs beyond the loan the further ahead it goes, so that it never waits behind a call that needs slots.
   */
  private readonly rank = (call: Call): void => {
    const bounded = this.shared.concurrency < Infinity
    const keyBounded = call.key.concurrency < Infinity
    const rank =
      call.lender === undefined || !(bounded || keyBounded)
        ? 0
        : 1 + (bounded && call.slots > 0 ? 0 : 2) + (keyBounded && call.keySlots > 0 ? 0 : 1)
    this.turns.setRank(call, rank, this.now())
  }

  private neverFits(call: Call): TypeError | undefined {
    const { adaptive, perKey } = this.settings
    return (
      Settings.neverFits(call, adaptive?.max ?? this.shared.concurrency, this.rates, "") ??
      (call.name === undefined ? undefined : Settings.neverFits(call, perKey.concurrency, perKey.rates, "perKey."))
    )
  }
}
