/**
 * `Group.run` and `Group.fork`.
 */
import type * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import * as Options from "../shared/options.ts"
import { payloadOf, withoutInterrupts } from "./causes.ts"
import { Engine } from "./engine.ts"
import { describeGroup } from "./errors.ts"
import type { TaskHandle } from "./forked.ts"
import { Forks } from "./forks.ts"
import { resolve, type TaskOptions } from "./options.ts"
import { Results } from "./results.ts"
import { supervise } from "./supervise.ts"
import type { Task, Work } from "./task.ts"
import { Verdict } from "./verdict.ts"

/** The forks of the nearest `Group.run`: what `Group.Member` stands for at run time. */
const Nearest = Context.Reference<Forks | undefined>("effect-ensemble/Group/Member", { defaultValue: () => undefined })

/** A body that joins a failed task fails with that task's error, which the group has counted already. */
const isEcho = (cause: Cause.Cause<unknown>, failures: ReadonlyArray<Task>): boolean => {
  const known = new Set(failures.flatMap((task) => (task.joined ? task.cause.reasons.map(payloadOf) : [])))
  return known.size > 0 && cause.reasons.every((reason) => known.has(payloadOf(reason)))
}

export const run = (body: Work, options: unknown): Work =>
  supervise(
    () => {
      Options.checkValue("Group.run", "the body", body, Options.effect)
      return resolve("run", options)
    },
    (fiber, context, settings) => {
      const engine = new Engine(fiber, context, settings, settings.collect && !settings.discard)
      const forks = new Forks(engine)
      const results = new Results(engine, settings.collect)
      let value: unknown
      const onExit = (exit: Exit.Exit<unknown, unknown>) => {
        forks.sealed = true
        if (exit._tag === "Success") return void (value = exit.value)
        const cause = engine.reason === undefined ? exit.cause : withoutInterrupts(exit.cause)
        if (!isEcho(cause, results.ledger.failures)) engine.fault(cause)
      }
      engine.open(forks, results, () => engine.helpers.run(Context.add(context, Nearest, forks), body, onExit))
      return { engine, judge: (logs) => new Verdict(engine, logs).addAll(results.ledger), value: () => value }
    }
  )

export const fork = (work: Work, options: TaskOptions | undefined): Effect.Effect<TaskHandle> =>
  Effect.withFiber((fiber) => {
    const forks = fiber.getRef(Nearest)
    if (forks === undefined) throw new Error("Group.fork: there is no group here. Put the fork inside Group.run.")
    return forks.fork(fiber, forks.create("Group.fork", fiber, work, options), () =>
      Effect.die(new Error(`${describeGroup(forks.engine.path)} has ended, so Group.fork did not run its task.`))
    )
  })
