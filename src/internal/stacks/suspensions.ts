/**
 * Asks V8 where a suspended generator stands.
 */
import type * as Inspector from "node:inspector"
import { type Position, traceScript } from "./scripts.ts"
import { post, withSession } from "./session.ts"

/** A `yield` at which a generator stands. Each has one object, so they can be compared. */
export interface Suspension {
  readonly at: Position
  /** The start of its function. */
  readonly within: Position
}

/** An expression can reach an object only through a global. */
const handOver = "effect-ensemble/inspected"
const objectGroup = "effect-ensemble"

const suspensions = new Map<string, Suspension>()

const internalsOf = (session: Inspector.Session, { objectId }: Inspector.Runtime.RemoteObject) => {
  const { internalProperties = [] } = post<Inspector.Runtime.GetPropertiesReturnType>(
    session,
    "Runtime.getProperties",
    { objectId, ownProperties: true }
  )
  return (name: string) => internalProperties.find((property) => property.name === name)?.value
}

const suspensionOf = (session: Inspector.Session, generator: object): Suspension | undefined => {
  Reflect.set(globalThis, handOver, generator)
  const expression = `globalThis["${handOver}"]`
  const { result } = post<Inspector.Runtime.EvaluateReturnType>(session, "Runtime.evaluate", {
    expression,
    objectGroup
  })
  const internal = internalsOf(session, result)
  const at: Position | undefined = internal("[[GeneratorLocation]]")?.value
  if (at === undefined) return undefined
  const key = `${at.scriptId}:${at.lineNumber}:${at.columnNumber}`
  if (!suspensions.has(key)) {
    const body = internal("[[GeneratorFunction]]")
    const within: Position | undefined = body && internalsOf(session, body)("[[FunctionLocation]]")?.value
    if (body !== undefined) traceScript(session, body, at.scriptId)
    suspensions.set(key, { at, within: within ?? at })
  }
  return suspensions.get(key)
}

/** It takes about 0.1 ms for each generator. Empty where there is no inspector. */
export const suspensionsOf = (generators: ReadonlyArray<object>): Array<Suspension> => {
  if (generators.length === 0) return []
  const found = withSession((session) => generators.flatMap((generator) => suspensionOf(session, generator) ?? []))
  Reflect.deleteProperty(globalThis, handOver)
  return found ?? []
}
