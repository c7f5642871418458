/**
 * The body of a consumer. Each message has one fiber, which takes it and then handles it, and one take runs at a time.
 */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import * as Pull from "effect/Pull"
import { type AnyCause, asFailure, describe, errorsIn, holds } from "../shared/causes.ts"
import { Flag, Pulse, wait } from "../shared/flag.ts"
import { Job, shieldPollMillis } from "../shared/job.ts"
import * as Options from "../shared/options.ts"
import type { Work } from "./definition.ts"
import type { ActorRun } from "./run.ts"
import * as Source from "./source.ts"

export interface Settings {
  readonly take: unknown
  readonly handle: (message: never, ...details: never) => Work
  readonly concurrency?: number | "unbounded" | undefined
  readonly interruptTake?: boolean | undefined
  readonly onHandleFailure?: "ignore" | "fail" | undefined
}

export const rules: Options.Rules<Settings> = {
  take: Options.required(Source.rule),
  handle: Options.required(Options.func),
  concurrency: Options.either(Options.integer(1), Options.oneOf("unbounded")),
  interruptTake: Options.boolean,
  onHandleFailure: Options.oneOf("ignore", "fail")
}

/** One message, from its take to the end of its handler. */
interface Turn {
  /** Set when the message has arrived, or the take has ended without one. */
  readonly settled: Flag
  wasInterrupted: boolean
  handleFailure: AnyCause | undefined
}

class Consumer {
  private readonly run: ActorRun
  private readonly settings: Settings
  private readonly source: Source.Source
  private readonly turns = new Map<Turn, Job>()
  private readonly turnEnded = new Pulse()
  /** Set when the source has ended or the consumer has failed. */
  private readonly finished = new Flag()
  private readonly ended = new Flag()
  private failure: AnyCause | undefined

  constructor(run: ActorRun, settings: Settings, source: Source.Source) {
    this.run = run
    this.settings = settings
    this.source = source
  }

  private get isLeaving(): boolean {
    return this.run.stopping.isSet || this.finished.isSet
  }

  private fail(cause: AnyCause): void {
    const { actor, stopping } = this.run
    if (this.failure !== undefined) return actor.failed(cause)
    this.failure = cause
    actor.availability = "unavailable"
    const subject = (): string => `the handlers of ${actor.path}, which has failed (${describe(cause)})`
    actor.application.remind([this.ended, stopping], subject)
    this.finished.set()
  }

  /** What a Stream's pull gives during a pause waits here. */
  private *awaitResume(): Effect.gen.Return<void> {
    const { actor, stopping } = this.run
    while (actor.hold.isOn && !this.isLeaving) yield* wait([actor.hold.changed.next, stopping, this.finished])
  }

  private deliver(turn: Turn, ...message: Parameters<Source.Deliver>): Work {
    const { actor } = this.run
    turn.settled.set()
    const handle = Effect.scoped(Effect.suspend(() => (this.settings.handle as Source.Deliver)(...message)))
    const held = this.source.buffered !== undefined && actor.hold.isOn
    return Effect.onError(
      held
        ? Effect.andThen(
            Effect.gen(() => this.awaitResume()),
            handle
          )
        : handle,
      (cause) =>
        Effect.sync(() => {
          turn.handleFailure = turn.wasInterrupted ? errorsIn(cause) : asFailure(cause, `A handler of ${actor.path}`)
          if (turn.handleFailure === undefined) return
          if (this.settings.onHandleFailure === "fail") this.fail(turn.handleFailure)
          else actor.warn(turn.handleFailure, `${actor.path} could not handle a message`)
        })
    )
  }

  /** Accounts for what the source did, before and after the handler. */
  private endTurn(turn: Turn, exit: Exit.Exit<unknown, unknown>): void {
    const { actor } = this.run
    this.turns.delete(turn)
    if (exit._tag === "Failure") {
      const errors = errorsIn(exit.cause, (error) => !Cause.isDone(error) && !holds(turn.handleFailure, error))
      // A source may pass the handler's failure on in a form of its own.
      if (turn.handleFailure !== undefined) {
        if (errors !== undefined) actor.fork(Effect.logWarning(`The source of ${actor.path} reports`, errors))
      } else if (errors !== undefined) this.fail(errors)
      else if (Pull.isDoneCause(exit.cause)) this.finished.set()
      else if (!turn.wasInterrupted) this.fail(asFailure(exit.cause, `The take of ${actor.path}`))
    }
    turn.settled.set()
    this.turnEnded.fire()
  }

  private interrupt(turn: Turn): void {
    turn.wasInterrupted = true
    this.turns.get(turn)?.interrupt()
  }

  private *takeOne(): Effect.gen.Return<void> {
    const { actor, stopping } = this.run
    const context = yield* Effect.context<never>()
    if (!this.mayTake()) return
    const turn: Turn = { settled: new Flag(), wasInterrupted: false, handleFailure: undefined }
    const job = new Job(
      context,
      this.source.next((...message) => this.deliver(turn, ...message))
    )
    this.turns.set(turn, job)
    job.onExit((exit) => this.endTurn(turn, exit))
    if (turn.settled.isSet) return

    // An interrupted pull would break a Stream, so a pause leaves it pending.
    const isStream = this.source.buffered !== undefined
    if (!isStream) actor.hold.taking = turn.settled
    const isUnwanted = (): boolean =>
      this.settings.interruptTake !== false && (this.isLeaving || (actor.hold.isOn && !isStream))
    const interrupts = this.settings.interruptTake === false ? [] : [stopping, this.finished]
    while (!turn.settled.isSet) {
      if (!isUnwanted()) yield* wait([turn.settled, actor.hold.changed.next, ...interrupts])
      // The take's own fiber may be what woke this one: let it reach its handler first.
      yield* Effect.yieldNow
      if (turn.settled.isSet || !isUnwanted() || this.source.buffered?.()) continue
      const { isShielded } = job
      if (!isShielded) this.interrupt(turn)
      yield* wait([turn.settled], isShielded ? shieldPollMillis : Infinity)
    }
  }

  /** What a Stream has given up is handled even on the way out, unless the consumer has failed. */
  private get hasMore(): boolean {
    return !this.isLeaving || (this.failure === undefined && (this.source.buffered?.() ?? 0) > 0)
  }

  private mayTake(): boolean {
    const { concurrency = 1 } = this.settings
    const hasSlot = concurrency === "unbounded" || this.turns.size < concurrency
    return this.hasMore && hasSlot && (this.isLeaving || !this.run.actor.hold.isOn)
  }

  private *awaitTurns(): Effect.gen.Return<void> {
    while (this.turns.size > 0) yield* wait([this.turnEnded.next])
  }

  private *loop(): Effect.gen.Return<void> {
    const { actor, stopping } = this.run
    while (this.hasMore) {
      if (this.mayTake()) yield* this.takeOne()
      else if (this.isLeaving) yield* wait([this.turnEnded.next])
      else yield* wait([this.turnEnded.next, actor.hold.changed.next, stopping, this.finished])
    }
    yield* this.awaitTurns()
  }

  private *cutOff(): Effect.gen.Return<void, unknown> {
    const { actor } = this.run
    const dropped = this.source.buffered?.() ?? 0
    if (dropped > 0) {
      const error = new Error(`${actor.path} drops ${dropped} messages that its Stream had given up`)
      actor.cut += dropped
      actor.warn(Cause.fail(error), error.message)
    }
    for (const turn of this.turns.keys()) this.interrupt(turn)
    yield* this.awaitTurns()
    this.ended.set()
    if (this.failure !== undefined) return yield* Effect.failCause(this.failure)
  }

  consume(): Work {
    return Effect.onExit(
      Effect.gen(() => this.loop()),
      () => Effect.gen(() => this.cutOff())
    )
  }
}

export const body = (run: ActorRun, settings: Settings): Work =>
  Effect.flatMap(Source.open(settings.take), (source) => new Consumer(run, settings, source).consume())
