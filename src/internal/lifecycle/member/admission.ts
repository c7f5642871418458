/**
 * Lets the members of a Layer into an application.
 *
 * The Layers of the start are one fixed graph: two equal paths there are a mistake, and a stop calls off what has not
 * been built. A Layer that is built at run time, such as one that a handler provides to itself, is work in flight. It
 * opens even during the drain, and however many of it are open. So does one that `Effect.provide`, a Pool or a LayerMap
 * builds while the start is under way, which has a MemoMap of its own.
 */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import { hasProperty } from "effect/Predicate"
import { CurrentPath, oneLine } from "../../shared/path.ts"
import { type Application, CurrentMember, type Member } from "./member.ts"

const startOf = Symbol("startOf")

/** The MemoMap for the Layers of the start. What wraps it inherits the mark, and what is forked from it does not. */
export const memoMapOfStart = (application: Application): Layer.MemoMap =>
  Object.assign(Layer.CurrentMemoMap.forkOrCreate(application.context), { [startOf]: application })

export const isPartOfStart = (application: Application, context: Context.Context<never>): boolean => {
  if (!application.isBuilding) return false
  const memoMap = Context.getOrUndefined(context, Layer.CurrentMemoMap)
  if (!hasProperty(memoMap, startOf) || memoMap[startOf] !== application) return false
  const parent = Context.get(context, CurrentMember)
  return parent?.application !== application || parent.bootstrapping === "atStart"
}

/** The name for a member that is about to be made: at run time, one that is taken gets a suffix. */
export const nameFor = (application: Application, context: Context.Context<never>, name: string): string =>
  isPartOfStart(application, context)
    ? name
    : application.members.freeName(oneLine(Context.get(context, CurrentPath)), oneLine(name))

/** Lists the members, or gives what their Layer ends with instead. A finalizer of a start that rolls back `isCleanup`. */
export const admit = (
  application: Application,
  context: Context.Context<never>,
  members: ReadonlyArray<Member>,
  options?: { readonly isCleanup: boolean }
): Effect.Effect<never> | undefined => {
  const isCalledOff = application.reached.draining.isSet && isPartOfStart(application, context)
  if (isCalledOff && options?.isCleanup !== true) return Effect.interrupt
  if (application.isOutOfTime && members.length > 0) {
    return Effect.die(new Error(`Cannot open "${members[0].path}": the application has stopped`))
  }
  const duplicate = application.members.findDuplicate(members)
  if (duplicate !== undefined) {
    const advice = "rename one, or define the Layer once and use that value in both places"
    return Effect.die(new Error(`Two members have the path "${duplicate.path}": ${advice}`))
  }
  for (const member of members) member.register()
  return undefined
}
