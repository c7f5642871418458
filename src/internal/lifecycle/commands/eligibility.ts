/**
 * Which commands a member takes in its present state, and the errors for those that it does not carry out.
 */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type { Command, State } from "../model.ts"
import { type AnyCause, describe } from "../../shared/causes.ts"
import { type CommandError, commandError } from "../errors.ts"
import type { Member } from "../member/member.ts"
import { stateOf } from "../member/status.ts"

export type CommandEffect = Effect.Effect<void, CommandError>

const commands: ReadonlyArray<Command> = ["start", "stop", "restart", "pause", "resume"]

/** The states in which a command has nothing to do. */
const satisfiedBy: Readonly<Record<Command, ReadonlyArray<State>>> = {
  start: ["running", "restarting"],
  stop: ["idle", "stopped", "failed", "abandoned"],
  restart: [],
  pause: ["paused"],
  resume: ["running"]
}

/** Whether `resume` has something to undo. */
const isAnyPaused = (member: Member): boolean => member.pause.isPausedOrToBe || member.actors.some(isAnyPaused)

export const isPossible = (member: Member, command: Command): boolean => {
  const state = stateOf(member)
  const canStart = member.state.scope === "open" && member.canStart?.() === true
  switch (command) {
    case "start":
      return canStart && (member.activation === undefined || member.activation.ended.isSet || state === "starting")
    case "stop":
      return member.isActive || state === "restarting"
    case "restart":
      return canStart && (state !== "abandoned" || member.activation?.ended.isSet === true)
    case "pause":
      return state === "running" && member.hook("pause") !== undefined
    case "resume":
      return ["starting", "running", "restarting"].includes(member.state.stage) && isAnyPaused(member)
  }
}

export const failed = (command: Command | "spawn", member: Member, cause: AnyCause): CommandEffect =>
  Effect.fail(commandError(command, member.path, "Failed", describe(cause), Cause.squash(cause)))

export const timedOut = (command: Command | "spawn", member: Member): CommandEffect =>
  Effect.fail(commandError(command, member.path, "TimedOut", `it timed out, and the member is ${stateOf(member)}`))

export const wrongState = (member: Member, command: Command): CommandError => {
  const possible = commands.filter((other) => isPossible(member, other))
  const options = possible.length === 0 ? "no command applies" : `possible now: ${possible.join(", ")}`
  const subject = member.kind === "actor" ? "an actor" : `a ${member.kind}`
  return commandError(command, member.path, "WrongState", `it is ${subject} that is ${stateOf(member)}; ${options}`)
}

export const refusal = (member: Member, command: Command): CommandError | undefined => {
  if (member.application.reason !== undefined) {
    return commandError(command, member.path, "ShuttingDown", "the application is shutting down")
  }
  const doing = member.state.command ?? (member.state.stage === "stopping" ? "stop" : undefined)
  return doing === undefined ? undefined : commandError(command, member.path, "Busy", `wait for its ${doing} to finish`)
}

/** What the command comes to, if it is refused or has nothing to do. */
export const answerAtOnce = (command: Command, member: Member): CommandEffect | undefined => {
  const refused = refusal(member, command)
  if (refused !== undefined) return Effect.fail(refused)
  const canAct = isPossible(member, command)
  if (satisfiedBy[command].includes(stateOf(member)) && !(command === "resume" && canAct)) return Effect.void
  return canAct ? undefined : Effect.fail(wrongState(member, command))
}
