/**
 * Finds the members that a command names, and gathers its results. It runs in a fiber of the application's, so that it
 * is carried out even if it ends its own caller.
 */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type { Command, CommandOptions, Lifecycle } from "../model.ts"
import * as Options from "../../shared/options.ts"
import { oneLine } from "../../shared/path.ts"
import { withApplication } from "../member/current.ts"
import { execute } from "./execute.ts"
import { isPossible, refusal, wrongState } from "./eligibility.ts"
import { type CommandError, commandError, type CommandResult } from "../errors.ts"
import { Flag, wait } from "../../shared/flag.ts"
import { type Application, CurrentMember, type Member } from "../member/member.ts"

const rules: Options.Rules<CommandOptions> = { timeout: Options.duration }
const listedPaths = 20

const notFound = (application: Application, command: Command, path: string): CommandError => {
  const paths = Array.from(application.members.values(), (member) => member.path)
  const known = paths.slice(0, listedPaths).join(", ") + (paths.length > listedPaths ? ", …" : "")
  return commandError(command, path, "NotFound", `no member has that path; the members are: ${known || "none"}`)
}

/** Groups pass commands on, so "all" is the members that are in none. What is taken down goes in reverse. */
const allPaths = (application: Application, command: Command): Array<string> => {
  const paths = [...application.members.values()].filter(({ group }) => group === undefined).map(({ path }) => path)
  return command === "pause" || command === "stop" ? paths.toReversed() : paths
}

const executeAll = (
  application: Application,
  caller: Member | undefined,
  command: Command,
  paths: ReadonlyArray<string>,
  timeout: number | undefined
): Effect.Effect<Array<CommandResult>> => {
  const results: Array<CommandResult> = []
  const answered = new Flag()
  const seen = new Set<string>()
  const one = Effect.fnUntraced(function* (path: string) {
    const member = application.members.get(path)
    const warningsBefore = member?.history.facts.warningCount ?? 0
    const outcome =
      seen.size === seen.add(path).size
        ? Effect.fail(commandError(command, path, "Duplicate", "it is in the list twice"))
        : member === undefined
          ? Effect.fail(notFound(application, command, path))
          : execute(command, member, timeout)
    // A caller that waited for its own end would wait for ever. It is answered as its turn comes.
    if ((command === "stop" || command === "restart") && member?.contains(caller) && !answered.isSet) {
      const error = refusal(member, command) ?? (isPossible(member, command) ? undefined : wrongState(member, command))
      if (error === undefined) {
        const job = application.fork(Effect.tapError(outcome, Effect.logWarning))
        results.push({ path, error, warnings: [] })
        answered.set()
        return yield* wait([job.done])
      }
    }
    const error = yield* Effect.match(outcome, { onFailure: (error) => error, onSuccess: () => undefined })
    const added = (member?.history.facts.warningCount ?? 0) - warningsBefore
    const warnings = member === undefined || added === 0 ? [] : member.history.warnings.slice(-added)
    if (!answered.isSet) results.push({ path, error, warnings })
    else if (error !== undefined) yield* Effect.logWarning(error.message)
  })
  application.fork(Effect.forEach(paths, one, { discard: true })).done.on(() => answered.set())
  return Effect.as(wait([answered]), results)
}

/** The function behind every form of a command. */
export const dispatch =
  (command: Command) =>
  (
    first: string | ReadonlyArray<string> | CommandOptions | undefined,
    second: CommandOptions | undefined
  ): Effect.Effect<CommandResult | Array<CommandResult>, CommandError, Lifecycle> =>
    withApplication(`Lifecycle.${command}`, (application, context) => {
      const hasTarget = typeof first === "string" || Array.isArray(first)
      const options = hasTarget ? second : ((first as CommandOptions | undefined) ?? second)
      Options.check(`Lifecycle.${command}`, options, rules)
      const paths = hasTarget ? [first].flat().map((path) => oneLine(String(path))) : allPaths(application, command)
      const timeout = options?.timeout === undefined ? undefined : Options.millis(options.timeout)
      const results = executeAll(application, Context.get(context, CurrentMember), command, paths, timeout)
      if (typeof first !== "string") return results as Effect.Effect<CommandResult | Array<CommandResult>>
      return Effect.flatMap(results, ([result]) =>
        result.error === undefined ? Effect.succeed(result) : Effect.fail(result.error)
      )
    })
