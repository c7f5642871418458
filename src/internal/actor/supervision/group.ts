/**
 * The body of a group: starts its actors in order, restarts them by its strategy, and stops them.
 */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type { Work } from "../../shared/work.ts"
import type { Actor, GroupOptions } from "../model.ts"
import type { Reason } from "../../lifecycle/model.ts"
import { describe, errorsOf } from "../../shared/causes.ts"
import { Flag, Pulse, wait } from "../../shared/flag.ts"
import type { Activation } from "../../lifecycle/member/activation.ts"
import { awaitOver, stopMember, suspendMember } from "../../lifecycle/member/stopping.ts"
import * as Options from "../../shared/options.ts"
import { checkActors, checkBasics } from "../definition.ts"
import type { Escalation, Owner } from "./owner.ts"
import type { ActorRun } from "./run.ts"
import type { ActorMember } from "./actorMember.ts"

export type Settings = Pick<GroupOptions, "strategy" | "maxRestarts" | "stopOrder">

const rules: Options.Rules<Settings> = {
  strategy: Options.oneOf("one-for-one", "one-for-all", "rest-for-one"),
  maxRestarts: Options.object,
  stopOrder: Options.oneOf("reverse", "listed", "together")
}

const maxRestartsRules: Options.Rules<NonNullable<Settings["maxRestarts"]>> = {
  count: Options.required(Options.integer(0)),
  within: Options.required(Options.duration)
}

export const check = (
  name: string,
  actors: ReadonlyArray<Actor<unknown, unknown>>,
  options: Settings | undefined
): void => {
  const caller = checkBasics("Actor.group", name, options, rules)
  if (options?.maxRestarts !== undefined) Options.check(caller, options.maxRestarts, maxRestartsRules, "maxRestarts.")
  checkActors(caller, actors)
}

class GroupRun implements Owner<ActorMember> {
  readonly closing = new Flag()
  private readonly run: ActorRun
  private readonly settings: Settings
  private readonly actors: ReadonlyArray<ActorMember>
  private readonly changed = new Pulse()
  /** When the restarts that count towards `maxRestarts` happened. */
  private restartTimes: Array<number> = []
  /** The restarts that it has been asked for, each with the time at which its backoff ends. */
  private readonly requests = new Map<ActorMember, number>()
  /** The actors that have not come to their end by themselves. */
  private readonly left: Set<ActorMember>

  constructor(run: ActorRun, settings: Settings) {
    this.run = run
    this.settings = settings
    this.actors = (run.actor as ActorMember).actors
    this.left = new Set(this.actors)
  }

  claimRestart(actor: ActorMember, delay: number): "actor" | "owner" | "refused" {
    const { maxRestarts, strategy = "one-for-one" } = this.settings
    const now = actor.application.now()
    if (maxRestarts !== undefined) {
      const within = Options.millis(maxRestarts.within)
      this.restartTimes = [...this.restartTimes.filter((time) => now - time < within), now]
      if (this.restartTimes.length > maxRestarts.count) return "refused"
    }
    if (strategy === "one-for-one") return "actor"
    this.requests.set(actor, now + delay)
    // The group goes on once the actor has recorded its restart.
    actor.fork(Effect.yieldNow).done.on(() => this.changed.fire())
    return "owner"
  }

  ended(actor: ActorMember, escalation: Escalation | undefined): void {
    this.left.delete(actor)
    const failure = escalation && errorsOf(escalation.outcome)
    if (escalation !== undefined && !this.closing.isSet) {
      if (failure !== undefined)
        actor.log(Effect.logWarning(`${actor.path} failed, and ends its group: ${describe(failure)}`))
      this.run.escalate(escalation)
      this.closing.set()
    } else if (failure !== undefined) {
      actor.failed(failure, escalation?.path)
    }
    this.changed.fire()
  }

  private stopInOrder(
    actors: ReadonlyArray<ActorMember>,
    stop: (actor: ActorMember) => Activation | undefined
  ): Effect.Effect<void> {
    const { stopOrder = "reverse" } = this.settings
    const { forced } = this.run
    const stages =
      stopOrder === "together"
        ? [actors]
        : (stopOrder === "listed" ? actors : actors.toReversed()).map((actor) => [actor])
    const stopStage = (stage: ReadonlyArray<ActorMember>): Effect.Effect<void> =>
      Effect.suspend(() => {
        const activations = stage.map(stop)
        const force = (): void => activations.forEach((activation) => activation?.forced.set())
        forced.on(force)
        return Effect.ensuring(
          awaitOver(activations),
          Effect.sync(() => forced.off(force))
        )
      })
    return Effect.forEach(stages, stopStage, { discard: true })
  }

  /** Stops what the strategy restarts along with the actors that asked, and gives the time to start them again. */
  private *takeDown(): Effect.gen.Return<number> {
    const [asker] = this.requests.keys()
    const from =
      this.settings.strategy === "one-for-all" ? 0 : this.actors.findIndex((actor) => this.requests.has(actor))
    const resumeAt = Math.max(...this.requests.values())
    this.requests.clear()
    const affected = this.actors.slice(from).filter((actor) => actor.isWanted)
    const failed = errorsOf(asker.history.runs.at(-1)?.exit ?? Exit.void) !== undefined
    const reason: Reason = failed
      ? { _tag: "Failed", path: asker.path }
      : { _tag: "Ended", path: asker.path, value: undefined }
    yield* this.stopInOrder(affected, (actor) => {
      actor.state.setAvailability("unavailable")
      return suspendMember(actor, reason)
    })
    return resumeAt
  }

  /** Keeps the wanted actors running, until one of them ends the group or none is left. */
  *supervise(): Effect.gen.Return<unknown, unknown> {
    const { application, path } = this.run.actor
    this.run.stopping.on(() => this.closing.set())
    for (const actor of this.actors) actor.joinGroupRun(this)
    let resumeAt = 0
    let next = 0
    let isUp = false
    while (!this.closing.isSet) {
      const changed = this.changed.next
      const actor = this.actors.at(next)
      const active = actor?.isActive === true ? actor.activation : undefined
      if (this.requests.size > 0) {
        resumeAt = Math.max(resumeAt, yield* this.takeDown())
        next = 0
      } else if (resumeAt > 0) {
        if (!(yield* wait([changed, this.closing], resumeAt - application.now()))) resumeAt = 0
      } else if (actor === undefined) {
        isUp = true
        this.run.markReady()
        if (this.left.size === 0 && !this.actors.some(({ isWanted }) => isWanted)) return
        yield* wait([changed, this.closing])
      } else if (actor.state.command === "restart") {
        yield* active === undefined ? Effect.yieldNow : wait([active.over, changed, this.closing])
      } else if (!actor.isWanted || active?.ready.isSet === true) {
        next++
      } else if (active !== undefined) {
        yield* wait([active.ready, active.over, changed, this.closing])
      } else if (actor.activation?.ended.isSet === false) {
        return yield* Effect.die(new Error(`${path} cannot start ${actor.path} again: its last run was abandoned`))
      } else {
        if (actor.activation !== undefined) actor.countRestart()
        actor.launch(!isUp)
      }
    }
    return yield* this.run.escalation?.outcome ?? Exit.failCause(Cause.interrupt())
  }

  stopAll(): Effect.Effect<void> {
    this.closing.set()
    const { actor, escalation, reason } = this.run
    const path = escalation?.path ?? actor.path
    const own: Reason =
      escalation?.outcome._tag === "Success"
        ? { _tag: "Ended", path, value: escalation.outcome.value }
        : { _tag: "Failed", path }
    return this.stopInOrder(this.actors, (child) => stopMember(child, reason ?? own))
  }
}

/** A group is stopped by interruption: its finalizer stops its actors, each within its own limits. */
export const body = (run: ActorRun, settings: Settings): Work => {
  const group = new GroupRun(run, settings)
  return Effect.ensuring(
    Effect.gen(() => group.supervise()),
    Effect.suspend(() => group.stopAll())
  )
}
