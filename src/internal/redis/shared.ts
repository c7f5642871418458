/**
 * Admission across processes. The queue, the turns and the loans stay in this process, and Redis decides.
 *
 * One exchange is under way at a time. It tells Redis all that has happened here since the last, and asks about the
 * calls that are next in turn. Those stay in the queue meanwhile, so one that leaves needs nothing undone here, and
 * whatever Redis gave it goes back with the next exchange.
 */
import type * as Context from "effect/Context"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Latch from "effect/Latch"
import type * as Redis from "effect/persistence/Redis"
import { Admission } from "../throttle/admission.ts"
import { Alarm, stopwatch } from "../throttle/alarm.ts"
import type { Call } from "../throttle/call.ts"
import type { Key } from "../throttle/queue/key.ts"
import type { Settings } from "../throttle/settings.ts"
import { Leases } from "./leases.ts"
import { Ledger } from "./ledger.ts"
import { type Asked, type Exchange, Link, type Terms } from "./link.ts"
import { Outbox } from "./outbox.ts"
import { patience } from "./protocol.ts"

/** The calls that one exchange asks about. */
const batch = 64
/** The longest gap between exchanges while calls wait. It keeps the place in the line, and finds expired leases. */
const poll = patience / 4

export class SharedAdmission extends Admission {
  protected readonly now: () => number
  private readonly terms: Terms
  private readonly link: Link
  private readonly leases: Leases
  private readonly ledger = new Ledger()
  private outbox = new Outbox()
  /** Open when there is a reason for an exchange. */
  private readonly due = Latch.makeUnsafe()
  /** Completed when the next exchange that begins has ended, well or not. */
  private told = Deferred.makeUnsafe<void>()
  private readonly reminder: Alarm
  private readonly fibers: ReadonlyArray<Fiber.Fiber<never>>
  /** The keys whose own limits have refused all that was asked lately. The others are asked about before these. */
  private readonly passed = new Set<Key<Call>>()
  /** Since when no answer has shown the waiting calls to be held back by a limit. */
  private undecidedSince = Infinity
  private failing = false
  private used = false

  constructor(settings: Settings, terms: Terms, redis: Redis.Redis["Service"], context: Context.Context<never>) {
    super(settings, ({ concurrency }) => ({ concurrency, rates: [] }), context)
    this.terms = terms
    this.link = new Link(redis, terms)
    this.now = stopwatch(context)
    this.leases = new Leases(terms.lease, this.now, context)
    this.reminder = new Alarm(context, () => this.due.openUnsafe())
    const exchanges = this.due.await.pipe(
      Effect.andThen(Effect.yieldNow),
      Effect.andThen(this.exchange),
      Effect.forever
    )
    const wakeUps = this.link.listen((names) => this.freed(names))
    this.fibers = [exchanges, wakeUps].map((loop) => Effect.runForkWith(context)(loop))
  }

  /** Ends the calls that hold slots, since nothing will renew them, and gives Redis back all that they held. */
  shutdown(): Effect.Effect<void> {
    this.close()
    this.leases.interruptAll()
    const stop = Effect.map(Fiber.interruptAll(this.fibers), () => {
      this.reminder.clear()
      this.leases.stopWatching()
      Deferred.doneUnsafe(this.told, Effect.void)
    })
    return this.leasesEnded().pipe(
      Effect.timeoutOption(this.terms.lease),
      Effect.andThen(() => (this.used ? this.tell() : Effect.void)),
      Effect.andThen(stop)
    )
  }

  protected corrected(call: Call, unit: string | undefined, excess: number): void {
    if (this.stopped || unit !== undefined) return
    const at = this.now()
    const changes =
      excess > 0
        ? [this.ledger.spend(call, { id: this.link.nextId(), at, cost: excess }, at - this.longestSpan)]
        : this.ledger.refund(call, -excess)
    for (const change of changes) this.outbox.change(call.name, change)
    if (call.name !== undefined) this.freed([call.name])
    this.due.openUnsafe()
  }

  protected arrive(call: Call, now: number): void {
    this.used = true
    this.enqueue(call, now)
    this.due.openUnsafe()
  }

  protected departed(call: Call): void {
    if (this.leases.end(call)) this.outbox.note(call.name)
    this.due.openUnsafe()
  }

  protected resized(): void {
    this.due.openUnsafe()
  }

  protected paused(name: string | undefined, until: number): Effect.Effect<void> {
    this.used = true
    this.outbox.pause(name, until)
    return this.tell()
  }

  protected resumed(): Effect.Effect<void> {
    return Effect.die(new Error("Throttle.resume: a RedisThrottle cannot end a pause early"))
  }

  /** Calls without a lease run on after the last exchange. */
  private get stopped(): boolean {
    return Deferred.isDoneUnsafe(this.told)
  }

  /** 0 where there is no rate. */
  private get longestSpan(): number {
    return Math.max(this.rates.at(-1)?.per ?? 0, this.settings.perKey.rates.at(-1)?.per ?? 0)
  }

  /** The end of each call brings about an exchange. */
  private leasesEnded(): Effect.Effect<void> {
    return Effect.suspend(() =>
      this.leases.holders().length === 0 ? Effect.void : Effect.andThen(Deferred.await(this.told), this.leasesEnded())
    )
  }

  private tell(): Effect.Effect<void> {
    const { told } = this
    this.due.openUnsafe()
    return Deferred.await(told)
  }

  private freed(names: ReadonlyArray<string>): void {
    if (this.waiting.size === 0) return
    for (const name of names) {
      const key = this.turns.find(name)
      if (key !== undefined) this.turns.review(key, this.now())
    }
    this.due.openUnsafe()
  }

  private readonly exchange: Effect.Effect<void> = Effect.suspend(() => {
    this.due.closeUnsafe()
    const { leases, told } = this
    this.told = Deferred.makeUnsafe()
    const now = this.now()
    const renewing = now >= leases.renewAt
    if (renewing) for (const call of leases.holders()) this.outbox.note(call.name)
    const exchange = this.nextExchange(now)
    return this.link.exchange(exchange).pipe(
      Effect.matchEffect({
        onSuccess: ({ lost, verdicts }) => {
          this.failing = false
          if (renewing) leases.renewedAt = now
          leases.drop(lost)
          leases.counted = exchange.shared.concurrency < Infinity
          this.answered(exchange.asked, verdicts)
          return Effect.void
        },
        onFailure: (error) => this.failed(exchange, error)
      }),
      Effect.ensuring(Deferred.succeed(told, undefined))
    )
  })

  private nextExchange(now: number): Exchange {
    const { outbox, settings, shared } = this
    this.outbox = new Outbox()
    // A client keeps commands while it reconnects. So that no pile of asks is granted then, none follows a failure.
    const calls = this.failing || shared.pausedUntil > now ? [] : this.upcoming(now)
    return {
      // Under a shared adaptive limit, the process whose limit is lowest would never start a call, and so never raise it.
      shared: { concurrency: settings.adaptive?.max ?? shared.concurrency, rates: this.rates },
      ownLimit: settings.adaptive && shared.concurrency,
      perKey: settings.perKey,
      counted: this.leases.counted,
      outbox,
      asked: calls.map((call) => ({ call, id: this.link.nextId(), slots: call.slots, keyVersion: call.key.version })),
      held: (name) => (name === undefined ? shared : this.turns.find(name))?.slots.value ?? 0,
      now
    }
  }

  private upcoming(now: number): Array<Call> {
    const calls = this.turns.upcoming(batch, now, this.passed)
    if (calls.length > 0 || this.passed.size === 0) return calls
    this.passed.clear()
    return this.upcoming(now)
  }

  private answered(asked: ReadonlyArray<Asked>, verdicts: ReadonlyArray<number>): void {
    const now = this.now()
    // Redis has run this request before, and that answer is lost.
    if (verdicts.length === 0) asked.forEach(this.giveBack)
    // What Redis said of a key that has changed since may no longer be so.
    const current = asked.map(({ call, keyVersion }) => call.key.version === keyVersion)
    const starting = asked.filter((ask, index) => verdicts[index] === 0 && this.accept(ask, now))
    // A wake-up can be missed, so a key is asked about again in any case: the more of them wait, the less often.
    const recheck = Math.max(patience, (Math.min(this.turns.keys.size, this.waiting.size) * poll) / batch)
    let refused: Call | undefined
    let opensAt = Infinity
    for (const [index, wait] of verdicts.entries()) {
      const { call } = asked[index]
      // If an earlier call of the key is still first, it was granted what it could not use, and that goes back.
      if (wait > 0 && current[index] && call.key.first === call)
        this.turns.park(call.key, now + Math.min(wait, recheck))
      if (wait < 0) [refused, opensAt] = [call, now - wait]
    }

    const next = this.turns.next(now)
    const { pausedUntil } = this.shared
    const decided = next === undefined || next === refused || pausedUntil > now
    this.undecidedSince = decided ? Infinity : Math.min(this.undecidedSince, now)
    if (decided || verdicts.some((wait) => wait <= 0)) this.passed.clear()
    else for (const index of verdicts.keys()) this.passed.add(asked[index].call.key)

    const bodies = starting.map(({ call }) => this.leases.grant(call))
    // A call is turned away once a limit is seen to hold it, or when Redis cannot keep up with the arrivals.
    if (decided || now - this.undecidedSince > this.terms.timeout) this.shedUpTo(this.waiting.size, now)
    starting.forEach((ask, index) =>
      ask.call.state === "running" ? ask.call.resume(bodies[index]) : this.giveBack(ask)
    )

    // A refused call that has been turned away since still has its place in the line, and others may be behind it.
    if (!decided || refused?.state === "ended" || this.outbox.notes.size > 0) this.due.openUnsafe()
    this.remind(Math.min(opensAt, pausedUntil > now ? pausedUntil : Infinity, this.deadline, this.turns.dueAt))
  }

  /** Takes what Redis has granted, or gives it back if the call has left or can no longer use it. */
  private accept(ask: Asked, now: number): boolean {
    const { call, id, slots } = ask
    const usable =
      call.state === "waiting" &&
      call.slots <= slots &&
      Math.max(this.shared.opensAt(call, call.slots, now), call.key.pausedUntil) <= now &&
      now < this.leases.revokeAt
    if (!usable) {
      this.giveBack(ask)
      return false
    }
    this.take(call, now)
    this.ledger.open(call, id, now)
    if (call.slots < slots) this.outbox.note(call.name)
    // It starts later than Redis admitted it, so its entry is moved up: else the starts of two spans could crowd.
    if (this.longestSpan > 0) this.outbox.change(call.name, ["start", id, call.cost])
    return true
  }

  private readonly giveBack = ({ call, id }: Asked): void => this.outbox.change(call.name, ["void", id])

  private failed({ asked, outbox }: Exchange, error: Redis.RedisError): Effect.Effect<void> {
    const first = !this.failing
    this.failing = true
    this.undecidedSince = Infinity
    this.passed.clear()
    this.outbox = outbox.append(this.outbox)
    asked.forEach(this.giveBack)
    this.rejectAll(this.waiting.items(), () => Effect.fail(error))
    this.remind(this.now() + Math.min(poll, this.terms.lease / 10))
    return first ? Effect.logWarning(`RedisThrottle "${this.terms.name}" cannot use Redis`, error.cause) : Effect.void
  }

  private remind(at: number): void {
    const now = this.now()
    const bounded = Math.min(this.shared.concurrency, this.settings.perKey.concurrency) < Infinity
    if (this.waiting.size > 0) at = Math.min(at, now + poll)
    if (this.shared.running > 0 && bounded && !this.failing) at = Math.min(at, this.leases.renewAt)
    this.reminder.set(at, now)
    this.leases.watch()
  }
}
